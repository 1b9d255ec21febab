// What to ask about a scene, and how to say the reply.

import {CANNOT_BE_EXACT} from "./scene.js";

const MOST_EDGES_TO_COUNT = 4000;
const amount = weight => String(weight).split("/").map(Number).reduce((above, below) => above / below);

// With only the digits that the error allows. The stated error also covers the rounding to those.
function withError(value, error) {
  const power = Math.ceil(Math.log10(2 * (error + Number.EPSILON * Math.abs(value)) || 1e-15)), unit = 10 ** power;
  return `${power < 0 ? value.toFixed(Math.min(-power, 20)) : (Math.round(value / unit) * unit).toPrecision(15).replace(/\.0*(?=e|$)/, "")} ± ${Math.abs(power) < 4 ? Number(`1e${power}`) : `1e${power}`}`;
}

async function value({model, weights, fields, given, offset, edges}, beta, ask) {
  const isIsing = model === "ising", each = edge => Array.isArray(weights) ? weights[edge] : weights;
  const isCounted = !isIsing && edges.length <= MOST_EDGES_TO_COUNT && [weights].flat().every(w => typeof w === "string" || Number.isInteger(w));
  const outputs = ["log_z", "grad", ...isCounted ? ["exact"] : [], ...given ? ["marginals"] : []];
  const reply = await ask("evaluate", {model, weights, fields, given, beta, outputs, atol: given && 1e-6}), [sign] = reply.sign;
  const logarithm = sign && `ln ${sign < 0 ? "|Z|" : "Z"} = ${withError(reply.log_z[0] + (beta ?? 0) * offset, reply.error[0])}`;
  const count = isCounted && (weights === 1 ? `${reply.exact[0]} perfect matchings` : `Z = ${reply.exact[0]}`);
  return {
    result: count || (sign ? logarithm + (sign < 0 ? ", and Z is negative" : "") : "Z = 0"),
    detail: count ? logarithm || "" : `Checked, in ${reply.precision[0]} arithmetic.`,
    onEdges: reply.grad[0]?.map((slope, edge) => isIsing ? slope / beta : slope * amount(each(edge))),
    onVertices: reply.marginals?.[0],
    title: "Marginals",
    lowest: isIsing ? -1 : 0,
    legend: isIsing ? `The mean of s s′ on each bond${given ? ", and of each spin" : ""}.` : "The probability that an edge is matched.",
  };
}

async function groundState({model, weights, fields, given, offset, ends}, ask) {
  const {state, energy} = await ask("ground-state", {model, weights, fields, given});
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

async function bounds({weights, fields, given, offset, edges}, beta, ask) {
  const reply = await ask("bound", {weights, fields, given, beta, time_limit: 5}), own = name => reply[name] + beta * offset;
  const [lower, upper] = [Math.floor(own("lower") * 1e4), Math.ceil(own("upper") * 1e4)].map(value => (value / 1e4).toFixed(4));
  const kept = new Set(reply.planar_model.edges.flatMap(([a, b]) => [[a, b], [b, a]].map(pair => JSON.stringify(pair))));
  const isExact = !["annealing", "mps"].includes(reply.method);
  const estimate = reply.reliable ? ` The estimate is ${withError(own("estimate"), reply.standard_error)}.` : "";
  return {
    result: isExact ? `ln Z = ${withError(own("estimate"), reply.upper - reply.lower)}` : `${lower} ≤ ln Z ≤ ${upper}`,
    detail: isExact ? "This model is not planar, but it has another exact way." : `This model is not planar, so these are bounds.${estimate}`,
    isBound: true,
    onEdges: edges.map(edge => Number(kept.has(JSON.stringify(edge)))),
    onVertices: reply.marginals,
    title: "The planar part",
    lowest: -1,
    legend: "The mean of each spin. Red edges make up a planar model near this one.",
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
