// The same request in Python and in curl, and the numbers as a file.

function literal(value) {
  if (Array.isArray(value)) return `[${value.map(literal).join(", ")}]`;
  return value === true ? "True" : value === false ? "False" : JSON.stringify(value);
}

const keywords = options => Object.entries(options).filter(([, value]) => value != null).map(([name, value]) => `, ${name}=${literal(value)}`).join("");

export function python(operation, {graph: {lattice, shape, edges, ...layout}, model, weights, ...options}) {
  const built = `wg.${model === "dimer" ? "Dimer" : "Ising"}(graph)`, rest = `weights${keywords(options)}`;
  const call = {evaluate: `${built}.evaluate(${rest})`, "ground-state": `wg.ground_state(${built}, ${rest})`, bound: `wg.bound(graph, ${rest})`};
  const shown = {evaluate: options.outputs?.includes("exact") ? "result.exact" : "result.log_z, result.sign", "ground-state": "result.energy", bound: "result.lower, result.upper"};
  return [
    "import wickgraph as wg",
    `graph = wg.Graph${lattice ? `.lattice(${literal(lattice)}, ${literal(shape)}` : `(${literal(edges)}`}${keywords(layout)})`,
    `weights = ${literal(weights)}`,
    `result = ${call[operation]}`,
    `print(${shown[operation]})`,
  ].join("\n");
}

export function curl(operation, request, hasKey) {
  const key = hasKey ? ' -H "Authorization: Bearer $WICKGRAPH_API_KEY"' : "";
  return `curl ${new URL(`v1/${operation}`, location.href)}${key} -d '${JSON.stringify(request).replaceAll("'", "\\u0027")}'`;
}

export function download(numbers) {
  const href = URL.createObjectURL(new Blob([JSON.stringify(numbers)], {type: "application/json"}));
  Object.assign(document.createElement("a"), {href, download: "wickgraph.json"}).click();
  URL.revokeObjectURL(href);
}
