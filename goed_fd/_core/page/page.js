// The page's parts, joined. This file runs last.

// In print the map is drawn at this size, in pixels, and then scaled to the room that the sheet has left.
const PRINTED_MAP = { width: 700, mostHeight: 520 };

const choice = new Choice(new Criterion(data.criterion), drawEverything);
const summary = new Summary(choice);
const map = new CandidateMap(choice);
const table = new CandidateTable(choice);

function drawWhatLimitsAffect() {
  summary.draw(limitIn("budget"));
  drawCommand(choice);
}

function drawEverything() {
  drawWhatLimitsAffect();
  map.update();
  table.draw();
  table.drawPrintedList();
}

const limits = { size: data.request.size, budget: data.request.budget, target: data.request.targetStd };
for (const [id, limit] of Object.entries(limits)) {
  byId(id).value = limit ?? "";
  byId(id).oninput = drawWhatLimitsAffect;
}
byId("budgeted").hidden = !data.costs.given;
byId("targeted").hidden = data.measure.scale !== "root";

const change = isGain ? "add to" : "take off";
byId("unit").textContent = `Worth: what one more sensor would ${change} the ${data.measure.label}`;

byId("download").onclick = () => downloadSheet(choice);
byId("clear").onclick = () => choice.reset([]);
byId("restore").onclick = () => choice.reset(data.chosen);
byId("restore").hidden = data.chosen.length === 0;
byId("print").onclick = () => print();

addEventListener("beforeprint", () => {
  const { width, mostHeight } = PRINTED_MAP;
  map.draw({ width, height: Math.min(width * map.view.aspect, mostHeight) });
});
addEventListener("afterprint", () => map.draw());

choice.reset(data.chosen);
