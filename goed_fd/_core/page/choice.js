// The sensors that are chosen on the page, within the constraints of the design that it started from.

// As in the searches, points that are nearer than this share of the least distance are at one place.
const ONE_PLACE = 1e-9;

/** Whether two candidates are too near each other. They may share a site, or a place if their kinds differ. */
function clash(first, second) {
  const least = data.request.minDistance;
  if (least === 0 || data.costs.site[first] === data.costs.site[second]) {
    return false;
  }
  const squares = data.points[first].map((number, axis) => (number - data.points[second][axis]) ** 2);
  const apart = Math.sqrt(sum(squares));
  const shareAPlace = apart <= ONE_PLACE * least && data.kinds?.[first] !== data.kinds?.[second];
  return apart < least && !shareAPlace;
}

/** What a design's sensors and sites cost together. */
function totalCost(design) {
  const sites = new Set(design.map((index) => data.costs.site[index]));
  const sensorCosts = design.map((index) => data.costs.unit[index]);
  const sitePrices = [...sites].map((site) => data.costs.price[site]);
  return sum(sensorCosts) + sum(sitePrices);
}

/**
 * What is `chosen` and `ruledOut`, and what follows from that. It calls `onChange` after each change.
 *
 * `result` is the criterion's for the chosen sensors. Each candidate has a `worth` in the headline's measure, a `cost`,
 * and an entry in `obstacles`, which is empty unless a constraint keeps it out. `offered` lists the candidates that
 * could be added, the best first.
 */
class Choice {
  constructor(criterion, onChange) {
    this.criterion = criterion;
    this.onChange = onChange;
    this.existing = new Set(data.request.fixed);
    this.forbidden = new Set(data.request.forbidden);
    this.quotas = data.request.quotas.map((quota) => ({ ...quota, members: new Set(quota.members) }));
  }

  /** Start again from the existing sensors and these. */
  reset(design) {
    this.chosen = new Set([...this.existing, ...design]);
    this.ruledOut = new Set(this.forbidden);
    this.update();
  }

  /** Whether the design's own constraints settle if a candidate is used. */
  isSettled(index) {
    return this.existing.has(index) || this.forbidden.has(index);
  }

  canToggle(index) {
    return !this.isSettled(index) && !this.obstacles[index];
  }

  toggle(index) {
    if (this.chosen.has(index)) {
      this.chosen.delete(index);
    } else {
      this.chosen.add(index);
      this.ruledOut.delete(index);
    }
    this.update();
  }

  /** Rule some candidates out, or allow them again if they all are. */
  toggleRuledOut(indices) {
    const unsettled = indices.filter((index) => !this.isSettled(index));
    const allowAgain = unsettled.every((index) => this.ruledOut.has(index));
    for (const index of unsettled) {
      if (allowAgain) {
        this.ruledOut.delete(index);
      } else {
        this.ruledOut.add(index);
        this.chosen.delete(index);
      }
    }
    this.update();
  }

  /** One of "existing", "new", "out" (ruled out), "barred" (by a neighbour or a quota) and "open". */
  role(index) {
    if (this.existing.has(index)) {
      return "existing";
    }
    if (this.chosen.has(index)) {
      return "new";
    }
    if (this.ruledOut.has(index)) {
      return "out";
    }
    return this.obstacles[index] ? "barred" : "open";
  }

  /** A candidate's role in words. An open one has none. */
  status(index) {
    if (this.chosen.has(index)) {
      return this.role(index);
    }
    if (this.forbidden.has(index)) {
      return "forbidden";
    }
    return this.ruledOut.has(index) ? "ruled out" : this.obstacles[index];
  }

  sensorsIn(quota) {
    return [...this.chosen].filter((index) => quota.members.has(index)).length;
  }

  update() {
    const design = [...this.chosen];
    const others = everyone.filter((index) => !this.chosen.has(index));
    this.result = this.criterion.evaluate(design, others);
    this.worth = everyone.map(() => 0);
    for (const [i, index] of others.entries()) {
      this.worth[index] = this.worthOf(this.result.gains[i]);
    }
    this.obstacles = this.findObstacles(design, others);
    this.cost = this.findCosts(design);
    this.offered = others.filter((index) => this.role(index) === "open");
    this.offered.sort((a, b) => this.worth[b] - this.worth[a]);
    this.onChange();
  }

  /** The fraction by which a gain in the criterion lowers the headline. For D it is the information itself. */
  worthOf(gain) {
    if (isGain) {
      return gain;
    }
    if (this.result.value <= 0) {
      return 0;
    }
    const fall = clamp(gain / this.result.value, 0, 1);
    if (data.measure.scale === "root") {
      // This is 1 − √(1 − fall), without the cancellation.
      return fall / (1 + Math.sqrt(1 - fall));
    }
    return fall;
  }

  findObstacles(design, others) {
    const obstacles = everyone.map(() => "");
    const fullQuotas = this.quotas.filter((quota) => quota.most !== null && this.sensorsIn(quota) >= quota.most);
    for (const index of others) {
      const neighbour = design.find((sensor) => clash(index, sensor));
      if (neighbour !== undefined) {
        obstacles[index] = `too near ${nameOf(neighbour)}`;
      } else if (fullQuotas.some((quota) => quota.members.has(index))) {
        obstacles[index] = "quota is full";
      }
    }
    return obstacles;
  }

  /** A site's price goes to its first sensor, an existing one if it has any, so that the costs add up to the total. */
  findCosts(design) {
    const payers = new Map();
    const byIndex = [...design].sort((a, b) => a - b);
    for (const index of [...this.existing, ...byIndex]) {
      const site = data.costs.site[index];
      if (!payers.has(site)) {
        payers.set(site, index);
      }
    }
    return everyone.map((index) => {
      const payer = payers.get(data.costs.site[index]) ?? index;
      const price = payer === index ? data.costs.price[index] : 0;
      return data.costs.unit[index] + price;
    });
  }
}
