// The scatter plot: WebGL where the browser has it, and fewer points in SVG where it has not.

const SVG_RENDERER = { type: "scatter", limit: 5000, reason: "this browser has no WebGL" };

function chooseRenderer() {
  const context = element("canvas").getContext("webgl");
  const needed = ["ANGLE_instanced_arrays", "OES_element_index_uint"];
  if (!needed.every((name) => context?.getExtension(name))) return SVG_RENDERER;
  const device = context.getExtension("WEBGL_debug_renderer_info")?.UNMASKED_RENDERER_WEBGL ?? context.RENDERER;
  return /swiftshader|llvmpipe|softpipe|software|basic render/i.test(context.getParameter(device))
    ? { type: "scattergl", limit: 20000, reason: "this browser has no graphics acceleration" }
    : { type: "scattergl", limit: 100000 };
}

// The range of one axis, "x" or "y", over several sets of points.
function paddedRange(sets, axis) {
  let [low, high] = [Infinity, -Infinity];
  for (const { rows, [axis]: values } of sets) {
    for (const row of rows) {
      low = Math.min(low, values[row]);
      high = Math.max(high, values[row]);
    }
  }
  const margin = 0.05 * (high - low) || 1;
  return low <= high ? [low - margin, high + margin] : [-1, 1];
}

// At most `limit` rows. Each occupied cell of a grid keeps one, so that lone particles stay visible.
function thinned({ rows, x, y }, [[left, right], [bottom, top]], limit) {
  if (rows.length <= limit) return rows;
  const visible = rows.filter((row) => x[row] >= left && x[row] <= right && y[row] >= bottom && y[row] <= top);
  if (visible.length <= limit) return visible;
  const cells = Math.floor(Math.sqrt(limit / 2));
  const cell = (value, low, high) => Math.min(cells - 1, Math.floor((cells * (value - low)) / (high - low)));
  const first = new Map();
  for (const row of visible) {
    const key = cells * cell(x[row], left, right) + cell(y[row], bottom, top);
    if (!first.has(key)) first.set(key, row);
  }
  const kept = new Set(first.values());
  // Steps of the golden ratio cannot fall into step with a periodic order of the input.
  for (let i = 0; kept.size < limit; i++) kept.add(visible[Math.floor(((i * 0.6180339887498949) % 1) * visible.length)]);
  return [...kept].sort((a, b) => a - b);
}

class Scatter {
  constructor(data, selection) {
    this.data = data;
    this.selection = selection;
    this.node = byId("scatter");
    this.renderer = chooseRenderer();
  }

  points(view) {
    const { axes, indices } = this.data;
    return { rows: view.rows, indices, x: axes[view.x].values, y: axes[view.y].values };
  }

  fullRanges(view) {
    return ["x", "y"].map((axis) => paddedRange([this.points(view), view.others], axis));
  }

  draw(view) {
    const { type, limit } = this.renderer;
    const points = this.points(view);
    this.drawn = thinned(points, view.ranges, limit);
    const backdrop = thinned(view.others, view.ranges, Math.max(limit - this.drawn.length, limit / 4));
    const { value, marker } = view.colouring;
    const flags = this.selection.flags(view.group);
    const size = this.drawn.length > 20000 ? 3 : this.drawn.length > 2000 ? 5 : 7;
    const trace = ({ x, y, indices }, rows, style) => ({
      type,
      mode: "markers",
      hoverinfo: "none",
      x: Float32Array.from(rows, (row) => x[row]),
      y: Float32Array.from(rows, (row) => y[row]),
      marker: { size, opacity: 0.85, line: { width: 0 }, ...style },
      selectedpoints: flags && rows.flatMap((row, i) => (flags[indices[row]] ? [i] : [])),
      unselected: { marker: { opacity: 0.12 } },
    });
    const blank = this.drawn.filter((row) => !Number.isFinite(value(row)));
    const coloured = this.drawn.filter((row) => Number.isFinite(value(row)));
    const traces = [
      trace(view.others, backdrop, { color: NO_VALUE_COLOUR, size: 3 }),
      trace(points, blank, { color: NO_VALUE_COLOUR }),
      trace(points, coloured, { ...marker, color: coloured.map(value) }),
    ];
    return Plotly.react(this.node, traces, this.layout(view), PLOT_CONFIG);
  }

  layout(view) {
    const outline = ({ x, y }) => ({
      type: "path",
      path: `M${x.map((_, i) => `${x[i]},${y[i]}`).join("L")}Z`,
      line: { color: "#1d2733", width: 1, dash: "dot" },
    });
    const empty = { text: "Nothing to plot", xref: "paper", yref: "paper", x: 0.5, y: 0.5, showarrow: false };
    return {
      font: PLOT_FONT,
      margin: { l: 64, r: view.colouring.marker.showscale || this.node.clientWidth > 500 ? 84 : 10, t: 10, b: 46 },
      xaxis: plotAxis(this.data.axes[view.x].name, { range: [...view.ranges[0]] }),
      yaxis: plotAxis(this.data.axes[view.y].name, { range: [...view.ranges[1]] }),
      dragmode: view.tool,
      hovermode: false, // pointing is handled in particle.js
      showlegend: false,
      selections: [],
      shapes: this.selection.outlines(view).map(outline),
      annotations: view.rows.length ? [] : [empty],
    };
  }

  currentRanges() {
    return [[...this.node.layout.xaxis.range], [...this.node.layout.yaxis.range]];
  }

  // The ranges after a pinch, which takes what was under the fingers' middle along with it.
  pinched({ ranges }, growth, from, to) {
    const box = this.node.querySelector(".nsewdrag").getBoundingClientRect();
    const shares = ({ clientX, clientY }) => [(clientX - box.left) / box.width, (box.bottom - clientY) / box.height];
    return ranges.map(([low, high], k) => {
      const start = low + (high - low) * (shares(from)[k] - shares(to)[k] / growth);
      return [start, start + (high - low) / growth];
    });
  }

  // Whether a lasso is too thin to have been meant: its mean width is its area over its length.
  isSlip({ ranges }, { x, y }) {
    const box = this.node.querySelector(".nsewdrag").getBoundingClientRect();
    const [u, v] = [[x, box.width], [y, box.height]].map(([values, px], k) => values.map((value) => (value * px) / (ranges[k][1] - ranges[k][0])));
    const area = Math.abs(u.reduce((sum, _, i) => sum + u[i] * v.at(i - 1) - v[i] * u.at(i - 1), 0)) / 2;
    return area <= (SLIP_PX / 2) * Math.hypot(...[u, v].map((own) => Math.max(...own) - Math.min(...own)));
  }

  // A function from a row to its place in pixels from the plot's corner; null outside the axes.
  placer(view) {
    const frame = this.node.querySelector(".nsewdrag");
    const [x0, y0, width, height] = ["x", "y", "width", "height"].map((name) => Number(frame.getAttribute(name)));
    const [[left, right], [bottom, top]] = view.ranges;
    const [x, y] = [this.data.axes[view.x].values, this.data.axes[view.y].values];
    return (row) => {
      const [u, v] = [(x[row] - left) / (right - left), (top - y[row]) / (top - bottom)];
      return u < 0 || u > 1 || v < 0 || v > 1 ? null : [x0 + u * width, y0 + v * height];
    };
  }

  // The row closest to a place in pixels, if one is within reach.
  nearest(view, rows, [u, v], reach) {
    const place = this.placer(view);
    let [best, least] = [null, reach ** 2];
    for (const row of rows) {
      const point = place(row);
      const distance = point ? (point[0] - u) ** 2 + (point[1] - v) ** 2 : Infinity;
      if (distance < least) [best, least] = [row, distance];
    }
    return best;
  }
}
