// What leaves the page: the crew's sheet, and the command that would complete the choice.

// What the command asks for if the form sets no limit and nothing is chosen.
const USUAL_SIZE = 5;

/** The number in a field of the form, or null if it is blank or negative. */
function limitIn(id) {
  const number = byId(id).valueAsNumber;
  return number >= 0 ? number : null;
}

/** The flags for the number of sensors, the budget and the target. The command needs at least one of them. */
function limitFlags(choice) {
  const budget = limitIn("budget");
  const target = limitIn("target");
  let size = limitIn("size");
  if (size === null && budget === null && target === null) {
    size = choice.chosen.size || USUAL_SIZE;
  }
  const flags = [];
  if (size !== null) {
    const fewest = Math.max(choice.chosen.size, data.request.survive + 1);
    const most = everyone.length - choice.ruledOut.size;
    flags.push("--sensors", clamp(Math.round(size), fewest, most));
  }
  if (budget !== null) {
    flags.push("--budget", budget);
  }
  if (target !== null) {
    flags.push("--target-std", target);
  }
  return flags;
}

/** The command that keeps the chosen sensors and every constraint. Python has made its words safe for a shell. */
function commandFor(choice) {
  const wordsFor = (indices) => [...indices].map((index) => data.words[index]);
  const { minDistance, survive, quotas } = data.request;
  let words = ["goed design", data.study, ...limitFlags(choice)];
  if (survive > 0) {
    words.push("--survive", survive);
  }
  if (minDistance > 0) {
    words.push("--min-distance", minDistance);
  }
  if (choice.chosen.size > 0) {
    words = words.concat("--fix", wordsFor(choice.chosen));
  }
  if (choice.ruledOut.size > 0) {
    words = words.concat("--forbid", wordsFor(choice.ruledOut));
  }
  for (const { members, least, most } of quotas) {
    // An empty group limits nothing, and the flag needs a candidate.
    if (members.length > 0) {
      words = words.concat("--quota", least, most ?? "any", wordsFor(members));
    }
  }
  return words.join(" ");
}

/** Each word is an element of its own, or a line could break between a flag's two hyphens. */
function drawCommand(choice) {
  const box = byId("command");
  const [first, ...others] = commandFor(choice).split(" ");
  box.replaceChildren(first);
  for (const word of others) {
    box.append(" ");
    make(box, "span", {}, word);
  }
}

function downloadSheet(choice) {
  const [header, ...lines] = data.sheet;
  let text = header + [...choice.chosen].map((index) => lines[index]).join("");
  if (/[^\0-\x7f]/.test(text)) {
    // Excel reads UTF-8 only after a byte-order mark.
    text = `\ufeff${text}`;
  }
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = "sensors.csv";
  link.click();
}
