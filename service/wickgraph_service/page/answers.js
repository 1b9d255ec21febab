// What to ask about a scene, and how to say the reply.

import {CANNOT_BE_EXACT} from "./scene.js";

const MOST_EDGES_TO_COUNT = 4000;
const amount = weight => String(weight).split("/").map(Number).reduce((above, below) => above / below);

async function value({model, weights, fields, offset, edges}, beta, ask) {
  const isIsing = model === "ising", each = edge => Array.isArray(weights) ? weights[edge] : weights;
  const isCounted = !isIsing && edges.length <= MOST_EDGES_TO_COUNT && [weights].flat().every(w => typeof w === "string" || Number.isInteger(w));
  const outputs = ["log_z", "grad", ...isCounted ? ["exact"] : []];
  const reply = await ask("evaluate", {model, weights, fields, beta, outputs}), [sign] = reply.sign;
  const logarithm = sign && `ln ${sign < 0 ? "|Z|" : "Z"} = ${(reply.log_z[0] + (beta ?? 0) * offset).toFixed(9)} ± ${reply.error[0].toExponential(0)}`;
  const count = isCounted && (weights === 1 ? `${reply.exact[0]} perfect matchings` : `Z = ${reply.exact[0]}`);
  return {
    result: count || (sign ? logarithm + (sign < 0 ? ", and Z is negative" : "") : "Z = 0"),
    detail: count ? logarithm || "" : `Checked, in ${reply.precision[0]} arithmetic.`,
    onEdges: reply.grad[0]?.map((slope, edge) => isIsing ? slope / beta : slope * amount(each(edge))),
    title: "Edge marginals",
    legend: isIsing ? "Mean of s s′: red agree, blue disagree, grey neither." : "The redder an edge, the likelier it is matched.",
  };
}

async function groundState({model, weights, fields, offset, ends}, ask) {
  const {state, energy} = await ask("ground-state", {model, weights, fields});
  const coupling = edge => Array.isArray(weights) ? amount(weights[edge]) : weights;
  return {
    result: `Ground-state energy = ${Number((energy - offset).toPrecision(12))}`,
    detail: "No state has less.",
    state,
    onEdges: ends.map(([a, b], edge) => Number(state[a] * state[b] * coupling(edge) < 0)),
    title: "Frustrated bonds",
    legend: "Red bonds are the ones that this state leaves unsatisfied.",
  };
}

async function bounds({weights, fields, offset, edges}, beta, ask) {
  const reply = await ask("bound", {weights, fields, beta, time_limit: 5}), shown = name => (reply[name] + beta * offset).toFixed(4);
  const kept = new Set(reply.planar_model.edges.flatMap(([a, b]) => [[a, b], [b, a]].map(pair => JSON.stringify(pair))));
  const isExact = reply.upper - reply.lower <= 2e-10 * Math.max(1, Math.abs(reply.upper));
  const estimate = reply.reliable ? ` The estimate is ${shown("estimate")} ± ${reply.standard_error.toExponential(0)}.` : "";
  return {
    result: isExact ? `ln Z = ${shown("lower")}` : `${shown("lower")} ≤ ln Z ≤ ${shown("upper")}`,
    detail: isExact ? "This model is not planar, but it has another exact way." : `This model is not planar, so these are bounds.${estimate}`,
    isBound: true,
    onEdges: edges.map(edge => Number(kept.has(JSON.stringify(edge)))),
    title: "The planar part",
    legend: "Red edges make up a planar model near this one, which gives a lower bound.",
  };
}

export async function answer(scene, temperature, ask) {
  if (scene.model !== "ising") return value(scene, undefined, ask);
  if (temperature === 0) return groundState(scene, ask);
  try {
    return await value(scene, 1 / temperature, ask);
  } catch (error) {
    if (!CANNOT_BE_EXACT.includes(error.code)) throw error;
    return bounds(scene, 1 / temperature, ask);
  }
}
