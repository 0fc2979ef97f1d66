"""Small random criteria, with their values from the definitions."""

import itertools
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.special import ndtri, owens_t

import goed_fd as goed
from goed_fd._core.criteria.arrays import Arrays, Projection, ReducedModel
from goed_fd._core.criteria.criterion import BuiltIn
from goed_fd._core.criteria.exceedance import ExceedanceArrays, Ways
from goed_fd._core.criteria.reduced import Hessian, Information, Variance
from goed_fd._core.criteria.study import Description, Study

RELEASED = Path(__file__).parents[1] / "released"
HOSTILE = "</script><img src=x onerror=document.title=1>"
CALLED = ["North", "North", "=1+1", HOSTILE, "a b; rm", "-x", "2", "Söder"]
NAMES = ["A", "D", "Gl", "Gq", "Gs", "Exceedance", "goals", "places"]


def study(name, sensors, random, rows=1, rank=6, strength=1.0):
    """A criterion of this kind, and its definition. The last candidate reads what the first does."""
    count, probability = len(sensors), 0.03 if name in ("Exceedance", "places") else None

    def model():
        jacobian = random.standard_normal((count, rows, rank)) * strength * 10 ** random.uniform(-1, 0.5, (count, 1, 1))
        jacobian[-1] = jacobian[0]
        square = random.standard_normal((2, rank, rank))
        hessians = [[Hessian.of(one + one.T)] if name in ("Gq", "goals") else [] for one in square]
        goals = [Projection(random.standard_normal((rank, rank if name == "A" else 1)), one, 0.01) for one in hessians]
        goals = goals[: 1 + (name == "goals")]
        if probability:
            goals = [goals[0].scaled(1 / 9 / (goals[0].inside + goals[0].rest))]
        return ReducedModel(jacobian, [] if name == "D" else [goals])

    models, weights = (
        [model() for _ in range(3 if name in ("Gs", "Exceedance", "places") else 1)],
        np.array([1.0, 0.3])[: 1 + (name == "goals")],
    )

    def variance(goal, root):
        gradients, hessians, rest = goal
        P, matrices = root @ root.T, [axes * values @ axes.T for values, axes in hessians]
        return (
            rest
            + np.square(root.T @ gradients).sum()
            + sum(np.square(root.T @ H).sum() - np.trace(P @ H @ P @ H) / 2 for H in matrices)
        )

    def definition(design):
        factors = [
            np.linalg.qr(np.vstack([one.jacobian[list(design)].reshape(-1, rank), np.eye(rank)]), mode="r")
            for one in models
        ]
        if name == "D":
            return -np.log(abs(factors[0].diagonal())).sum()
        values = [
            weights @ [variance(goal, np.linalg.inv(R)) for goal in one.projections[0]]
            for one, R in zip(models, factors, strict=True)
        ]
        if name == "places":  # the first two points belong to one way of exceeding the limit, and the third to another
            shares, roots = np.array([2 / 3, 1 / 3]), np.sqrt(values)
            ratios = np.minimum([roots[0] + roots[1], roots[2]] / shares, 1.0)
            doubts = [0.025, 0.01] * owens_t([2.0, -0.5], ratios / np.sqrt(2 - ratios**2)) / owens_t([2.0, -0.5], 1.0)
            return doubts.sum() - 20 * doubts.prod()
        ratio = min(np.sqrt(values).sum(), 1.0)
        return 2 * owens_t(ndtri(probability), ratio / np.sqrt(2 - ratio**2)) if probability else np.mean(values)

    about = Description(
        {"goals": "Gq", "places": "Exceedance"}.get(name, name),
        "exact",
        "exact",
        goals=["east", "west"] if name == "goals" else None,
        limit=probability and 50.0,
        sampled=len(models) > 1,
        kinds_matter=sensors.kinds is not None,
    )
    if probability:
        ways = Ways([0, 0, 1], [2.0, -0.5], [0.025, 0.01], 20.0) if name == "places" else None
        arrays = ExceedanceArrays(models, weights, 0 * weights, probability=probability, ways=ways)
    else:
        arrays = Arrays(models, weights, 0 * weights)
    return BuiltIn(Study(about, sensors, arrays)), definition


def field(seed, name=None, count=9):
    """A criterion, random constraints of every sort, and every design that they allow."""
    random = np.random.default_rng(seed)
    points, site = (
        random.random((count, 2)),
        random.integers(0, 4, count) if random.random() < 0.6 else np.arange(count),
    )
    cost, prices = random.integers(0, 4, count), random.integers(0, 7, count) * (random.random() < 0.7)
    sensors = goed.Sensors(points, 1.0, cost, sites=[f"S{one}" for one in site], site_cost=prices[site])
    strength = random.choice([0.3, 3.0, 1e2, 1e5])
    criterion, definition = study(
        name or random.choice(NAMES), sensors, random, random.choice([1, 1, 3]), strength=strength
    )
    order = random.permutation(count).tolist()
    limits = {
        "k": random.choice([None, 2, 3, 4]),
        "fixed": order[: random.integers(2)],
        "forbidden": order[7 : 7 + random.integers(3)],
    }
    limits["budget"] = int(random.integers(6, 20)) if limits["k"] is None or random.random() < 0.4 else None
    limits["min_distance"] = random.choice([0.0, 0.0, 0.25])
    limits["quotas"] = [(order[2:6], 1, 2)] * (random.random() < 0.3)

    def price(design):
        return cost[list(design)].sum() + prices[np.unique(site[list(design)])].sum()

    def is_allowed(design):
        pairs = itertools.combinations(design, 2)
        return (
            limits["k"] in (None, len(design))
            and {*limits["fixed"]} <= {*design}
            and not {*limits["forbidden"]} & {*design}
            and price(design) <= (limits["budget"] or np.inf)
            and all(least <= len({*group} & {*design}) <= most for group, least, most in limits["quotas"])
            and all(
                site[i] == site[j] or np.linalg.norm(points[i] - points[j]) >= limits["min_distance"] for i, j in pairs
            )
        )

    designs = [
        one for size in range(1, count + 1) for one in itertools.combinations(range(count), size) if is_allowed(one)
    ]
    return SimpleNamespace(criterion=criterion, definition=definition, limits=limits, designs=designs, price=price)


def objective_of(random, count):
    """A random criterion, and the same from its definition."""
    rank, each = random.integers(1, 7), random.integers(1, 4)
    readings = random.standard_normal((count, each, rank)) * 10 ** random.uniform(-1, 1.5, (count, 1, 1))
    readings[-1] = readings[0]
    gradients = random.standard_normal((rank, random.integers(1, 3)))
    hessians = [h + h.T for h in random.standard_normal((random.integers(0, 3), rank, rank))]
    information = random.random() < 0.3

    def definition(design):
        B = readings[list(design)].reshape(-1, rank)
        P = np.linalg.inv(np.eye(rank) + B.T @ B)
        curved = sum(np.trace(H @ P @ H) - np.trace(P @ H @ P @ H) / 2 for H in hessians)
        return np.linalg.slogdet(P)[1] / 2 if information else 0.1 + np.trace(gradients.T @ P @ gradients) + curved

    return Information(readings) if information else Variance(
        readings, gradients, list(map(Hessian.of, hessians)), 0.1
    ), definition


def boreholes():
    points, noise = [(0, 0), (0, -1), (1, 0), (1, -1), (2, 0)], [0.1, [0.1, 0.2], 0.3, 0.3, 0.1]
    return goed.Sensors(
        points,
        noise,
        [1, 2, 1, 2, 1],
        ["=a", "b", "ç", "d", "e"],
        kinds=[*"xyxyx"],
        bias_std=0.1,
        correlation={"y": [[1, 0.5], [0.5, 1]]},
        sites=["P", "P", "Q", "Q", None],
        site_cost=[9, 9, 7, 7, 3],
    )


def saved(name="Gq", dimension=2, **options):
    points = np.c_[[0, 0, 1, 2, 3, 4, 5, 6], [0, 0, 2, 1, 3, 0, 2, 1], np.arange(8)][:, :dimension]
    sensors = goed.Sensors(points, 1.0, np.arange(8.0), CALLED, kinds=[*"abaaaaaa"], sites=[*"PPQQRSTU"], site_cost=10)
    criterion, _ = study(name, sensors, np.random.default_rng(0), **options)
    criterion.save("my study.npz")
    return criterion
