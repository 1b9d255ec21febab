// Graphs and tilings as SVG. Points are [x, y] in a box of 400 by 400.

import {shape} from "./elements.js";

const RED = [196, 60, 57], BLUE = [59, 107, 192], GREY = [222, 225, 231], TILES = ["#c43c39", "#3b6bc0", "#e8b93c", "#4c9f70"];

export const colour = value => `rgb(${GREY.map((grey, i) => grey + Math.min(1, Math.abs(value)) * ((value > 0 ? RED : BLUE)[i] - grey))})`;

function fitted(positions) {
  const ranges = [0, 1].map(axis => positions.reduce(([low, high], p) => [Math.min(low, p[axis]), Math.max(high, p[axis])], [Infinity, -Infinity]));
  const scale = (380 - 250 / Math.sqrt(positions.length + 30)) / (Math.max(...ranges.map(([low, high]) => high - low)) || 1);
  return positions.map(p => p.map((value, axis) => 200 + (axis ? -scale : scale) * (value - (ranges[axis][0] + ranges[axis][1]) / 2)));
}

// Each edge's start and step. One that wraps round leaves the lattice in the direction of its kind.
function strokes({ends, spec}, points) {
  const steps = ends.map(([a, b]) => [0, 1].map(axis => points[b][axis] - points[a][axis]));
  const usual = steps.map(step => Math.hypot(...step)).sort((a, b) => a - b)[steps.length >> 1];
  const wraps = steps.map(step => Boolean(spec.periodic) && Math.hypot(...step) > 1.5 * usual);
  const cell = {honeycomb: 2, kagome: 3, square_octagon: 4}[spec.lattice] ?? 1;
  const kind = ([a, b]) => {
    const [rows, columns] = spec.shape, [from, to] = [a, b].map(vertex => Math.floor(vertex / cell));
    return String([a % cell, b % cell, (Math.floor(to / columns) - Math.floor(from / columns) + rows) % rows, ((to - from) % columns + columns) % columns]);
  };
  const stepOf = new Map(spec.periodic ? ends.flatMap((edge, i) => wraps[i] ? [] : [[kind(edge), steps[i]]]) : []);
  return ends.map((edge, i) => ({start: points[edge[0]], step: wraps[i] && stepOf.get(kind(edge)) || steps[i]}));
}

export function drawGraph(svg, scene, onEdges, onVertices) {
  const points = fitted(scene.positions), lines = strokes(scene, points);
  const unit = Math.min(300 / Math.sqrt(points.length + 30), ...scene.spec.lattice && lines.length ? [Math.hypot(...lines[0].step)] : []);
  svg.replaceChildren();
  lines.forEach(({start: [x1, y1], step: [dx, dy]}, edge) => {
    const value = onEdges?.[edge] ?? 0, style = {stroke: colour(value), "stroke-width": unit * (0.1 + 0.14 * Math.min(1, Math.abs(value)))};
    const line = shape(svg, "line", {x1, y1, x2: x1 + dx, y2: y1 + dy, "stroke-linecap": "round", ...style});
    shape(line, "title", {}, scene.edges[edge].join(" – ") + (onEdges ? `: ${value.toPrecision(4)}` : ""));
  });
  points.forEach(([cx, cy], vertex) => {
    const isFixed = Boolean(scene.given?.[vertex]), value = onVertices?.[vertex];
    const style = onVertices ? {r: unit * (onEdges ? 0.27 : 0.4), fill: colour(value)} : {r: unit * 0.1, fill: "#4a5365"};
    const rim = isFixed ? {stroke: "#1d2430", "stroke-width": unit * 0.14} : {stroke: "transparent", "stroke-width": unit - 2 * style.r};
    const circle = shape(svg, "circle", {cx, cy, "data-vertex": vertex, ...style, ...rim});
    shape(circle, "title", {}, `${scene.vertices[vertex]}${onVertices ? `: ${Number(value.toPrecision(4))}` : ""}`);
  });
}

export function drawTiling(svg, scene, matched) {
  const lines = strokes(scene, fitted(scene.positions)), isDomino = scene.tiles === "domino";
  const outline = isDomino ? [[-0.5, -0.5], [1.5, -0.5], [1.5, 0.5], [-0.5, 0.5]] : [[-1, 0], [0.5, -0.866], [2, 0], [0.5, 0.866]];
  svg.replaceChildren();
  lines.forEach(({start: [x, y], step: [dx, dy]}, edge) => {
    if (!matched[edge]) return;
    const [column, row] = scene.positions[scene.ends[edge][0]], turn = (Math.atan2(dy, dx) / Math.PI + 2.01) % 1;
    const kind = isDomino ? 2 * Math.floor(2 * turn) + Math.round(column + row) % 2 : Math.floor(3 * turn);
    const points = outline.map(([along, across]) => [x + along * dx - across * dy, y + along * dy + across * dx]).join(" ");
    shape(svg, "polygon", {points, fill: TILES[kind], stroke: "#fff", "stroke-width": Math.hypot(dx, dy) / 12});
  });
}
