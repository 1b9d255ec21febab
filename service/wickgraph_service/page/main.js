// The controls, and what each of them sets going.

import {answer} from "./answers.js";
import {curveNote, drawCurve, fillCurves, fillInfinite} from "./curves.js";
import {colour, drawGraph, drawTiling} from "./drawing.js";
import {$, clear} from "./elements.js";
import {chosenSeed, loadScene} from "./scene.js";
import {compute} from "./service.js";
import {curl, download, python} from "./snippets.js";
import {zoomTogether} from "./zoom.js";

const USUAL = {lattice: "square", size: 16, boundary: "open", model: "ising", couplings: "ferro", negative: 0.5, field: 0, typed: 2.25};
const TOUR = {
  "Critical torus": {size: 32, boundary: "torus", typed: (2 / Math.asinh(1)).toFixed(6)},
  "Cold glass": {couplings: "glass", typed: 0.1},
  "Ground state": {couplings: "glass", size: 24, typed: 0},
  "Aztec diamond": {lattice: "aztec", model: "dimer", size: 24},
  "Lozenges": {lattice: "hexagon", model: "dimer"},
  "Count C60": {lattice: "c60", model: "dimer"},
  "Bounds in a field": {couplings: "glass", size: 32, field: 0.3},
};
const zoom = zoomTogether([$("marginals"), $("sample")]), temperature = () => Number($("typed").value);
let file = null, scene = null, numbers = null, drawn = 0, loading = new AbortController(), showing = new AbortController();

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

function redrawCurve() {
  drawCurve($("heat"), scene, $("quantity").value, temperature());
  if (scene?.curves) $("heat-note").textContent = curveNote(scene) + scene.whyUnfinished;
}

function drawScale(lowest) {
  $("scale").hidden = lowest === undefined;
  $("scale-low").textContent = lowest < 0 ? "−1" : "0";
  $("scale").querySelector("i").style.background = `linear-gradient(to right, ${[...lowest < 0 ? [-1] : [], 0, 1].map(colour)})`;
}

function drawState(state) {
  numbers.state = state;
  if (scene.model === "ising") drawGraph($("sample"), scene, null, state);
  else (scene.tiles ? drawTiling : drawGraph)($("sample"), scene, state);
}

async function drawSample(signal) {
  const {model, id, spec, weights, fields, given} = scene, beta = model === "ising" ? 1 / temperature() : undefined;
  drawState((await compute("sample", {model, graph: id ?? spec, weights, fields, given, beta, seed: chosenSeed() + drawn}, signal)).samples[0]);
}

async function show() {
  $("temperature").value = temperature();
  if (!scene) return;
  showing.abort();
  if (scene.model === "ising" && !($("typed").value && temperature() >= 0)) throw new Error("Give a temperature of 0 or more.");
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
    result: found.result, detail: found.detail, legend: found.legend + " Click a spin to fix it up, then down.".repeat(scene.model === "ising"), "edges-title": found.title,
    "sample-title": found.state ? "A ground state" : "An exact sample",
    python: python(numbers.operation, numbers.request), curl: curl(numbers.operation, numbers.request, $("key").value),
  };
  for (const [name, text] of Object.entries(texts)) $(name).textContent = text;
  drawGraph($("marginals"), scene, found.onEdges, found.onVertices);
  drawScale(found.lowest);
  clear("sample");
  if (found.state) drawState(found.state);
  else if (!found.isBound) await drawSample(signal).catch(noteIn("sample-note"));
}

async function showWithCurves(signal) {
  const own = Object.assign(scene, {curves: [], infinite: null, whyUnfinished: ""});
  $("free").hidden = !own.given;
  await show().catch(fail);
  if (own.model !== "ising") return;
  const stopped = error => { if (error.name !== "AbortError") { own.whyUnfinished = ` ${error.message}`; redrawCurve(); } };
  await Promise.all([fillCurves(own, signal, redrawCurve).catch(stopped), fillInfinite(own, signal).then(redrawCurve, stopped)]);
}

function setEvidence(given) {
  loading.abort();
  scene = {...scene, given: given.some(Boolean) ? given : undefined};
  showWithCurves((loading = new AbortController()).signal);
}

function fixSpin({target}) {
  if (scene?.model !== "ising" || !target.dataset.vertex) return;
  const given = [...scene.given ?? scene.vertices.map(() => 0)];
  given[target.dataset.vertex] = (given[target.dataset.vertex] + 2) % 3 - 1;
  setEvidence(given);
}

async function load() {
  loading.abort();
  showing.abort();
  const {signal} = loading = new AbortController(), isIsing = $("model").value === "ising", lattice = $("lattice").value;
  scene = null;
  setBusy(true);
  clear("read", "marginals", "sample", "heat", "heat-note");
  zoom(0);
  document.body.classList.toggle("spins", isIsing);
  $("curves").hidden = $("temperature").disabled = $("typed").disabled = !isIsing;
  $("couplings").disabled = $("field").disabled = !isIsing || file !== null;
  $("negative").disabled = !isIsing || $("couplings").value !== "glass";
  $("size").disabled = ["c60", "file"].includes(lattice);
  $("boundary").disabled = ["c60", "file", "aztec", "hexagon"].includes(lattice);
  $("scale").hidden = $("free").hidden = true;
  const loaded = await loadScene(file, signal);
  signal.throwIfAborted();
  scene = loaded;
  $("read").textContent = scene.notes;
  await showWithCurves(signal);
}

const reload = () => load().catch(fail);

function choose(chosen) {
  file = chosen ?? null;
  for (const id of ["twice", "header"]) { $(id).value = ""; $(id).parentElement.hidden = true; }
  if (!file) $("file").value = "";
  for (const id of ["lattice", "couplings"]) if (file || $(id).value === "file") $(id).value = file ? "file" : USUAL[id];
  for (const id of ["size", "boundary", "field"]) if (file || !$(id).value) $(id).value = file ? "" : USUAL[id];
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
for (const id of ["model", "couplings", "negative", "seed", "field", "twice", "header", "key"]) $(id).onchange = reload;
$("file").onchange = () => choose($("file").files[0]);
$("temperature").oninput = () => { $("typed").value = $("temperature").value; show().catch(fail); };
$("typed").onchange = () => show().catch(fail);
$("marginals").onclick = $("sample").onclick = fixSpin;
$("free").onclick = () => setEvidence([]);
$("quantity").onchange = redrawCurve;
$("again").onclick = () => { drawn++; if (scene) drawSample(showing.signal).catch(noteIn("sample-note")); };
$("zoom-in").onclick = () => zoom(2);
$("zoom-out").onclick = () => zoom(0.5);
$("download").onclick = () => download({...numbers, vertices: scene.vertices, edges: scene.edges, curves: scene.curves});
document.ondragover = event => { event.preventDefault(); document.body.classList.add("dragging"); };
document.ondragleave = () => document.body.classList.remove("dragging");
document.ondrop = event => { event.preventDefault(); document.ondragleave(); choose(event.dataTransfer.files[0]); };
reload();
