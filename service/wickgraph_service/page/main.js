// The controls, and what each of them sets going.

import {answer} from "./answers.js";
import {drawCurve, fillCurves} from "./curves.js";
import {drawGraph, drawTiling} from "./drawing.js";
import {$, clear} from "./elements.js";
import {loadScene} from "./scene.js";
import {compute} from "./service.js";
import {curl, download, python} from "./snippets.js";
import {zoomTogether} from "./zoom.js";

const USUAL = {lattice: "square", size: 16, boundary: "open", model: "ising", couplings: "ferro", field: 0, temperature: 2.25};
const TOUR = {
  "Critical torus": {size: 32, boundary: "torus"},
  "Cold glass": {couplings: "glass", temperature: 0.1},
  "Ground state": {couplings: "glass", size: 24, temperature: 0},
  "Aztec diamond": {lattice: "aztec", model: "dimer", size: 24},
  "Lozenges": {lattice: "honeycomb", model: "dimer"},
  "Count C60": {lattice: "c60", model: "dimer"},
  "Bounds in a field": {couplings: "glass", size: 32, field: 0.3},
};
const zoom = zoomTogether([$("marginals"), $("sample")]), temperature = () => Number($("temperature").value);
let file = null, scene = null, numbers = null, seed = 1, loading = new AbortController(), showing = new AbortController();

function setBusy(isBusy) {
  document.body.classList.toggle("busy", isBusy);
  $("progress").hidden = true;
  $("download").disabled = true;
  clear("detail", "python", "curl", "legend", "sample-note");
  $("result").textContent = isBusy ? "Computing…" : "";
  $("error").hidden = isBusy;
}

function fail(error) {
  if (error.name === "AbortError") return;
  const asked = error.code === "unauthorized" ? "key" : /--both-directions/.test(error.message) ? "twice" : /--no-header/.test(error.message) ? "header" : null;
  if (asked) $(asked).parentElement.hidden = false;
  setBusy(false);
  clear("marginals", "sample");
  $("error").textContent = error.message;
}

const noteIn = id => error => { if (error.name !== "AbortError") $(id).textContent = error.message; };
const redrawCurve = () => drawCurve($("heat"), scene, $("quantity").value, temperature());

function drawState(state) {
  numbers.state = state;
  if (scene.model === "ising") drawGraph($("sample"), scene, null, state);
  else (scene.tiles ? drawTiling : drawGraph)($("sample"), scene, state);
}

async function drawSample(signal) {
  const {model, id, spec, weights, fields} = scene, beta = model === "ising" ? 1 / temperature() : undefined;
  drawState((await compute("sample", {model, graph: id ?? spec, weights, fields, beta, seed}, signal)).samples[0]);
}

async function show() {
  $("shown").textContent = temperature() ? temperature().toFixed(2) : "0: the ground state";
  if (!scene) return;
  showing.abort();
  const {signal} = showing = new AbortController(), {id, spec} = scene;
  setBusy(true);
  redrawCurve();
  const found = await answer(scene, temperature(), async (operation, request) => {
    const onProgress = value => Object.assign($("progress"), {value, hidden: false});
    const reply = await compute(operation, {...request, graph: id ?? spec}, signal, onProgress);
    numbers = {operation, request: {...request, graph: spec}, reply};
    return reply;
  });
  document.body.classList.remove("busy");
  $("progress").hidden = true;
  $("download").disabled = false;
  $("again").disabled = Boolean(found.state);
  $("sample").parentElement.hidden = Boolean(found.isBound);
  $("curves").hidden = Boolean(found.isBound) || scene.model !== "ising";
  const texts = {
    result: found.result, detail: found.detail, legend: found.legend, "edges-title": found.title,
    "sample-title": found.state ? "A ground state" : "An exact sample",
    python: python(numbers.operation, numbers.request), curl: curl(numbers.operation, numbers.request, $("key").value),
  };
  for (const [name, text] of Object.entries(texts)) $(name).textContent = text;
  drawGraph($("marginals"), scene, found.onEdges);
  clear("sample");
  if (found.state) drawState(found.state);
  else if (!found.isBound) await drawSample(signal).catch(noteIn("sample-note"));
}

async function load() {
  loading.abort();
  showing.abort();
  const {signal} = loading = new AbortController(), isIsing = $("model").value === "ising", lattice = $("lattice").value;
  scene = null;
  setBusy(true);
  clear("read", "marginals", "sample", "heat", "heat-note");
  zoom(0);
  $("curves").hidden = $("temperature").disabled = !isIsing;
  $("couplings").disabled = $("field").disabled = !isIsing || file !== null;
  $("size").disabled = lattice === "c60";
  $("boundary").disabled = lattice === "c60" || lattice === "aztec";
  const loaded = await loadScene(file, signal);
  signal.throwIfAborted();
  scene = loaded;
  $("read").textContent = scene.notes;
  await show().catch(fail);
  if (isIsing) await fillCurves(loaded, signal, redrawCurve).catch(noteIn("heat-note"));
}

const reload = () => load().catch(fail);

function choose(chosen) {
  file = chosen ?? null;
  for (const id of ["twice", "header"]) { $(id).value = ""; $(id).parentElement.hidden = true; }
  if (!file) $("file").value = "";
  reload();
}

for (const [name, settings] of Object.entries(TOUR)) {
  const button = $("tour").appendChild(Object.assign(document.createElement("button"), {textContent: name}));
  button.onclick = () => {
    for (const [id, value] of Object.entries({...USUAL, ...settings})) $(id).value = value;
    choose(null);
  };
}
$("controls").onsubmit = event => event.preventDefault();
for (const id of ["lattice", "size", "boundary"]) $(id).onchange = () => choose(null);
for (const id of ["model", "couplings", "field", "twice", "header", "key"]) $(id).onchange = reload;
$("file").onchange = () => choose($("file").files[0]);
$("temperature").oninput = () => show().catch(fail);
$("quantity").onchange = redrawCurve;
$("again").onclick = () => { seed++; if (scene) drawSample(showing.signal).catch(noteIn("sample-note")); };
$("zoom-in").onclick = () => zoom(2);
$("zoom-out").onclick = () => zoom(0.5);
$("download").onclick = () => download({...numbers, vertices: scene.vertices, edges: scene.edges, curves: scene.curves});
document.ondragover = event => { event.preventDefault(); document.body.classList.add("dragging"); };
document.ondragleave = () => document.body.classList.remove("dragging");
document.ondrop = event => { event.preventDefault(); document.ondragleave(); choose(event.dataTransfer.files[0]); };
show();
reload();
