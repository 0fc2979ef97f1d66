// The headline, the result for each goal, and the constraints in words.

// A long calculation pauses after so many milliseconds, so that the page still answers clicks.
const BUSY_MILLISECONDS = 100;

// As in the searches, a sum of costs may pass the budget by its rounding error.
const BUDGET_ROUNDING = 1e-12;

/** Every design that is left after the loss of so many sensors, among those from the position `first` on. */
function* afterLosses(design, losses, first = 0) {
  if (losses === 0 || design.length === 0) {
    yield design;
    return;
  }
  for (let lost = first; lost < design.length; lost++) {
    const rest = design.filter((_, position) => position !== lost);
    yield* afterLosses(rest, losses - 1, lost);
  }
}

/** As in "at least 1 among W3, W4 and 9 more". */
function quotaText({ members, least, most }) {
  const mostNamed = 3;
  let span = `${least} to ${most}`;
  if (most === null) {
    span = `at least ${least}`;
  } else if (least === most) {
    span = `exactly ${least}`;
  } else if (least === 0) {
    span = `at most ${most}`;
  }
  const indices = [...members];
  const kind = data.kinds?.[indices[0]];
  if (kind && everyone.every((index) => members.has(index) === (data.kinds[index] === kind))) {
    return `${span} of the kind ${kind}`;
  }
  const names = indices.slice(0, mostNamed).map(called).join(", ");
  const more = indices.length > mostNamed ? ` and ${indices.length - mostNamed} more` : "";
  return `${span} among ${names || "no candidate"}${more}`;
}

class Summary {
  constructor(choice) {
    this.choice = choice;
    this.withNone = choice.criterion.evaluate([]);
    this.withExisting = choice.criterion.evaluate([...choice.existing]);
    this.hasExisting = choice.existing.size > 0;
    byId("label").textContent = capitalised(data.measure.label);
    byId("costs").hidden = !data.costs.given;
    byId("decision").hidden = data.probability === null;
    byId("loss").hidden = data.request.survive === 0;
    byId("loss-label").textContent = `After the worst loss of ${counted(data.request.survive, "sensor")}`;
    byId("goals").hidden = data.goals === null;
  }

  /** The `budget` is the one in the form, or null. */
  draw(budget) {
    this.drawResult();
    this.drawCount();
    this.drawCost(budget);
    this.drawConstraints(budget);
    if (data.goals !== null) {
      this.drawGoals();
    }
    if (data.probability !== null) {
      this.drawDecision();
    }
    if (data.request.survive > 0) {
      this.drawWorstLoss();
    }
  }

  drawResult() {
    const { value } = this.choice.result;
    byId("result").textContent = rounded(shown(value));
    byId("result").dataset.value = value;
    const references = [`${rounded(shown(this.withNone.value))} with no sensor`];
    if (this.hasExisting) {
      references.unshift(`${rounded(shown(this.withExisting.value))} with the existing sensors alone`);
    }
    byId("before").textContent = `from ${references.join(",\nand ")}`;
  }

  /** The chance of a wrong call is the mean of min(p, 1 − p), which lies between the criterion and twice it. */
  drawDecision() {
    const { value } = this.choice.result;
    const before = Math.min(data.probability, 1 - data.probability);
    const span = `${percent(value)} to ${percent(Math.min(2 * value, before))}`;
    byId("chance").textContent = this.choice.chosen.size > 0 ? span : percent(before);
    byId("odds").textContent = `on average; ${percent(before)} with no sensor`;
  }

  drawCount() {
    const { chosen, existing } = this.choice;
    byId("count").textContent = chosen.size;
    let note = `of ${counted(everyone.length, "candidate")}`;
    if (this.hasExisting) {
      note = `${existing.size} existing, ${chosen.size - existing.size} new`;
    }
    byId("count-note").textContent = note;
  }

  drawCost(budget) {
    const cost = totalCost([...this.choice.chosen]);
    const ofExisting = totalCost([...this.choice.existing]);
    const notes = [];
    if (budget !== null) {
      notes.push(`the budget is ${money(budget)}`);
    }
    if (ofExisting > 0) {
      notes.push(`${money(cost - ofExisting)} for the new sensors`);
    }
    byId("cost").textContent = money(cost);
    byId("cost-note").textContent = notes.join("\n");
  }

  drawGoals() {
    const results = new Map([["no sensor", this.withNone]]);
    if (this.hasExisting) {
      results.set("existing alone", this.withExisting);
    }
    results.set("this choice", this.choice.result);

    const table = byId("goals");
    table.replaceChildren();
    const headings = make(make(table, "thead"), "tr");
    make(headings, "th", { scope: "col", class: "words" }, "Standard deviation of");
    for (const heading of results.keys()) {
      make(headings, "th", { scope: "col" }, heading);
    }
    make(headings, "th", { scope: "col", class: "minor" }, "weight");
    const body = make(table, "tbody");
    for (const [goal, name] of data.goals.entries()) {
      const row = make(body, "tr");
      make(row, "td", { class: "words" }, name);
      for (const result of results.values()) {
        const emphasis = result === this.choice.result ? { class: "current" } : {};
        make(row, "td", emphasis, rounded(Math.sqrt(result.goals[goal])));
      }
      make(row, "td", { class: "minor" }, rounded(data.criterion.weights[goal]));
    }
  }

  /** A large design has thousands of pairs to lose, so the work is done in instalments. */
  drawWorstLoss() {
    const design = [...this.choice.chosen];
    const remnants = afterLosses(design, Math.min(data.request.survive, design.length));
    let worst = -Infinity;
    const instalment = () => {
      const pause = performance.now() + BUSY_MILLISECONDS;
      while (performance.now() < pause) {
        const { done, value: remnant } = remnants.next();
        if (done) {
          byId("worst").textContent = rounded(shown(worst));
          return;
        }
        worst = Math.max(worst, this.choice.criterion.evaluate(remnant).value);
      }
      byId("worst").textContent = "…";
      this.nextInstalment = setTimeout(instalment);
    };
    clearTimeout(this.nextInstalment);
    instalment();
  }

  drawConstraints(budget) {
    const { forbidden, quotas, chosen } = this.choice;
    const rules = [];
    if (forbidden.size > 0) {
      rules.push(counted(forbidden.size, "forbidden candidate"));
    }
    if (data.request.minDistance > 0) {
      rules.push(`a distance of at least ${data.request.minDistance} between sites`);
    }
    rules.push(...quotas.map(quotaText));
    byId("constraints").textContent = rules.length > 0 ? `Constraints: ${rules.join("; ")}.` : "";

    const unmet = [];
    const cost = totalCost([...chosen]);
    if (budget !== null && cost > budget * (1 + BUDGET_ROUNDING)) {
      unmet.push(`This choice is ${money(cost - budget)} over the budget.`);
    }
    for (const quota of quotas) {
      if (this.choice.sensorsIn(quota) < quota.least) {
        unmet.push(`It does not yet have ${quotaText(quota)}.`);
      }
    }
    byId("unmet").textContent = unmet.join(" ");
  }
}
