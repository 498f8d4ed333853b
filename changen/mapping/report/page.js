// Ties the map, the close view, the list and the review together.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent), { scene, unit } = data;
const imagery = new Imagery(scene, JSON.parse(byId("tiles").textContent));
const REJECTED_COLOUR = "#c8ccd2", MAP_SPAN = 500;

const changes = data.changes.outline.map((wkt, at) => {
  const change = new Shape(wkt), column = (name) => data.changes[name]?.[at];
  return Object.assign(change, data.labels[column("label")], {
    id: column("id"),
    label: column("label"),
    area: column("area") / unit.size,
    confidence: column("confidence"),
    applied: column("verdict"), // which the figures already allow for
    place: ["column", "row", "latitude", "longitude"].map(column),
  });
});
const footprints = data.footprints.map(([colour, wkt]) => Object.assign(new Shape(wkt), { colour }));
const zones = data.zones.map(({ outline, ...label }) => ({ ...label, shape: new Shape(outline) }));

const areaOf = ({ area }) => (area < 0.5 / 10 ** unit.digits ? `< ${10 ** -unit.digits}` : counted(area, unit.digits));
const isOn = (layer) => byId(`show-${layer}`)?.checked;

function swatch(colour) {
  const made = element("span", { className: "swatch" });
  made.style.background = colour;
  return made;
}

function placeOf({ place: [column, row, latitude, longitude] }) {
  return latitude === undefined ? `Column ${column}, row ${row}` : `${latitude.toFixed(6)}, ${longitude.toFixed(6)}`;
}

function drawChange(view, change, options) {
  if (change.verdict === "rejected") view.outline(change, REJECTED_COLOUR, { ...options, fill: 0, dashes: [2, 4] });
  else view.outline(change, change.colour, options);
}

function drawLayers(view, shown) {
  if (isOn("zones")) for (const zone of zones) view.outline(zone.shape, "#fff", { dashes: [9, 5], width: 1.2 });
  if (isOn("changes")) for (const change of shown) drawChange(view, change, { fill: 0.2 });
  if (isOn("footprints")) for (const one of footprints) view.outline(one, one.colour, { dashes: [5, 3], width: 2.2 });
  if (isOn("zones")) view.names(zones);
  view.scaleBar();
}

const map = new View(byId("map"), new Camera(scene), imagery, {
  split: 0.5,
  decorate(view) {
    drawLayers(view, list.shown);
    if (list.selected) view.ring(list.selected);
  },
});
const closeUp = new Camera(scene);
for (const [canvas, split] of [[byId("before"), 1], [byId("after"), 0]]) {
  const decorate = (view) => {
    if (list.selected && isOn("changes")) drawChange(view, list.selected);
    view.scaleBar();
  };
  steer(new View(canvas, closeUp, imagery, { split, decorate }));
}
const redraw = () => [map, ...closeUp.views].forEach((view) => view.redraw());

const cellsOf = (one) => [[swatch(one.colour), one.text], areaOf(one), one.confidence.toFixed(2), one.verdict];
const list = new ChangeList(changes, cellsOf, {
  onFilter: map.redraw,
  onSelect(change) {
    select(change);
    byId("close").scrollIntoView({ block: "nearest" });
  },
});
const review = new Review(data.review, changes, () => {
  list.fill();
  describe();
  redraw();
});

function select(change, movesMap = true) {
  if (!change) return;
  list.select(change);
  closeUp.frame(change, scene.least_view, scene.room);
  if (movesMap) map.camera.frame(change, Math.min(map.camera.span, MAP_SPAN), scene.room);
  describe();
  redraw();
}

function describe() {
  const change = list.selected, count = (verdict) => counted(changes.filter((one) => one.verdict === verdict).length);
  const say = (id, ...parts) => byId(id).replaceChildren(...parts);
  const pending = changes.filter((one) => one.verdict !== one.applied).length;
  const state = review.own.isSaved ? "" : review.isKept ? " Not yet saved as a file." : " This browser will not keep them, so save them.";
  say("progress", `${count("accepted")} accepted, ${count("rejected")} rejected.${state}`);
  say("pending-count", counted(pending));
  byId("pending").hidden = !pending;
  if (!change) return;
  say("close-id", `Change ${change.id}`);
  say("close-kind", swatch(change.colour), change.text);
  say("close-area", `${areaOf(change)} ${unit.name}`);
  say("close-confidence", change.confidence.toFixed(2));
  say("close-place", placeOf(change));
  byId("reduced").hidden = imagery.isSharp(change);
  for (const button of document.querySelectorAll("[data-verdict]")) {
    button.disabled = !change.is_change;
    if (button.dataset.verdict) button.setAttribute("aria-pressed", button.dataset.verdict === change.verdict);
  }
}

function judge(verdict) {
  if (!list.selected?.is_change) return;
  review.judge(list.selected, verdict);
  if (verdict) select(list.neighbour(1));
}

function onClick(selector, act) {
  for (const one of document.querySelectorAll(selector)) one.addEventListener("click", () => act(one.dataset));
}

steer(map, (place, reach) => {
  const change = isOn("changes") && map.pick(list.shown, place, reach);
  select(change, false);
  if (change) byId("close").scrollIntoView({ block: "nearest", behavior: "smooth" });
});
slideWith(byId("handle"), map);
onClick("[data-zoom]", ({ zoom }) => map.camera.zoom(+zoom));
onClick("[data-verdict]", ({ verdict }) => judge(verdict));
onClick("[data-step]", ({ step }) => select(list.neighbour(+step)));
onClick("#save", () => review.save());
onClick("#open", () => byId("review-file").click());
onClick("[data-labels]", ({ labels }) => {
  byId("show-changes").checked = true;
  list.showOnly(labels);
  select(list.shown[0], false);
  map.camera.zoom(0);
  byId("explorer").scrollIntoView();
});
onClick("[data-zone]", ({ zone }) => {
  map.camera.frame(zones[zone].shape, 0, 1.1);
  byId("explorer").scrollIntoView();
});
byId("review-file").addEventListener("change", async ({ target }) => {
  byId("opened").textContent = review.open(await target.files[0].text());
  target.value = "";
});
byId("filters").elements.number.addEventListener("change", () => select(list.shown[0]));
addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("select, [type=number]")) return;
  // By the key's place where the layout has other letters.
  const letter = /^[a-z]$/i.test(event.key) ? event.key.toUpperCase() : event.code.replace("Key", "");
  const control = [...document.querySelectorAll("[aria-keyshortcuts]")].find((one) => one.getAttribute("aria-keyshortcuts") === letter);
  // A key that is held down must not judge changes that nobody has seen.
  if (control && !(event.repeat && "verdict" in control.dataset)) control.click();
});

// Paper has no slider and no list, so it shows the dates side by side, and the largest changes.
function onPaper(size, decorate) {
  const camera = new Camera(scene), canvases = [element("canvas"), element("canvas")];
  canvases.forEach((canvas, date) => new View(canvas, camera, imagery, { split: 1 - date, decorate, size }));
  return [camera, element("div", { className: "pair" }, ...canvases)];
}

const fitted = 480 / Math.max(scene.width, scene.height);
const paperSize = [scene.width, scene.height].map((side) => Math.max(120, side * fitted));
const [paperCamera, paperMaps] = onPaper(paperSize, (view) => drawLayers(view, changes.filter((one) => one.applied !== "rejected")));
byId("paper-maps").append(paperMaps);
for (const change of data.largest.map((id) => changes.find((one) => one.id === id)).filter(Boolean)) {
  const [camera, pair] = onPaper([120, 120], (view) => drawChange(view, change));
  const lines = [`Change ${change.id}: ${change.text}, ${areaOf(change)} ${unit.name}`, placeOf(change), `Confidence ${change.confidence.toFixed(2)}`];
  byId("paper-changes").append(element("figure", {}, pair, element("figcaption", { textContent: lines.join("\n") })));
  camera.frame(change, scene.least_view, scene.room);
}
const drawForPaper = () => paperCamera.views.forEach((view) => view.draw());
addEventListener("beforeprint", drawForPaper);
matchMedia("print").addEventListener("change", drawForPaper);

for (const box of document.querySelectorAll("[id^=show-]")) {
  box.addEventListener("change", () => {
    byId(box.id.replace("show", "legend"))?.toggleAttribute("hidden", !box.checked);
    redraw();
  });
}
list.arrange();
select(list.shown.find((one) => one.is_change && !one.verdict) ?? list.shown[0], false);
describe();
