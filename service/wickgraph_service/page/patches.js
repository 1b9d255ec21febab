// A graph that the service has no name for, with its drawing.

function joined(points, distance) {
  const isBond = (a, b) => Math.abs(Math.hypot(...a.map((value, axis) => value - b[axis])) - distance) < 1e-6;
  const edges = [];
  points.forEach((point, b) => {
    for (let a = 0; a < b; a++) if (Math.abs(points[a][0] - point[0]) < 1.1 * distance && isBond(points[a], point)) edges.push([a, b]);
  });
  return {edges, vertices: points.map((_, vertex) => vertex)};
}

// The truncated icosahedron, unrolled from the centre of a pentagon.
export function buckyball() {
  const golden = (1 + Math.sqrt(5)) / 2, corners = new Map();
  for (const seed of [[0, 1, 3 * golden], [1, 2 + golden, 2 * golden], [golden, 2, 2 * golden + 1]]) {
    for (let variant = 0; variant < 24; variant++) {
      const corner = seed.map((_, axis) => seed[(axis + (variant >> 3)) % 3] * (variant >> axis & 1 ? -1 : 1));
      corners.set(String(corner), corner);
    }
  }
  const positions = [...corners.values()].map(([x, y, z]) => {
    const along = (y + golden * z) / Math.hypot(1, golden), across = (golden * y - z) / Math.hypot(1, golden);
    const angle = Math.atan2(Math.hypot(x, across), along), radius = angle > 2.6 ? 3.4 : angle;  // the last ring clears the rest
    return [x, -across].map(value => radius * value / Math.hypot(x, across));
  });
  return {graph: joined([...corners.values()], 2), positions};
}
