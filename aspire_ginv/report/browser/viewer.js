// The 3D view. Plotly draws the meshes of surfaces.py, and contours the difference of two states itself.

const PLAIN_COLOUR = BODY_COLOURS[0];
const VARIATION_COLOURS = ["#d6dce4", "#e2e0d2", "#fad66e", "#f08232", "#c8192d"]; // as in render.py
const RESOLUTION_COLOURS = ["#2166ac", "#6eafd7", "#e8e6dc", "#f08c5f", "#b2182b"]; // likewise
const [GAIN_COLOUR, LOSS_COLOUR] = ["#d6283c", "#2166ac"];
const DIFFERENCE_LEVEL = 0.4; // of the largest difference, at the usual contour
const SURFACE_STYLE = {
  hoverinfo: "skip",
  showscale: false,
  lighting: { ambient: 0.5, diffuse: 0.6, specular: 0.12, roughness: 0.6, fresnel: 0, vertexnormalsepsilon: 0, facenormalsepsilon: 0 },
  lightposition: { x: -0.6, y: 1, z: -1 },
};

const thirds = (values) => [0, 1, 2].map((k) => values.subarray((k * values.length) / 3, ((k + 1) * values.length) / 3));
const evenScale = (colours) => colours.map((colour, i) => [i / (colours.length - 1), colour]);
const gridValues = (grid) => (grid.values ??= unpackSteps(grid.packed));

async function unpackMesh({ corner, unit }, packed) {
  const [vertices, faces] = await Promise.all([packed.vertices, packed.faces].map(unpackSteps));
  const [x, y, z] = thirds(Float32Array.from(vertices, (steps) => corner + unit * steps));
  const [i, j, k] = thirds(faces);
  return { x, y, z, i, j, k };
}

// A function of (x, y, z) that interpolates a grid, or with `nearest` takes its nearest voxel.
async function gridReader(grid, nearest) {
  const [values, { size, voxel }] = [await gridValues(grid), grid];
  const index = (place) => Math.min(Math.max(place / voxel + Math.floor(size / 2), 0), size - 1.001);
  const mix = (at, place) => {
    const low = Math.floor(place);
    return nearest ? at(Math.round(place)) : at(low) + (place - low) * (at(low + 1) - at(low));
  };
  return (x, y, z) =>
    mix((c) => mix((b) => mix((a) => values[(c * size + b) * size + a], index(x)), index(y)), index(z));
}

class Viewer {
  constructor(motion) {
    this.motion = motion;
    this.node = byId("viewer");
    const aim = () => this.node.data && Plotly.relayout(this.node, { "scene.camera": this.camera.forPlotly() });
    this.camera = new Camera(motion, this.node, onceAFrame(aim));
  }

  async draw({ series, frame, versus, backbone, bend }, contour, paint) {
    const packed = series.meshes?.[frame][contour];
    const traces = [];
    if (packed) {
      const mesh = await (packed.mesh ??= unpackMesh(series, packed));
      const style = versus === undefined ? await this.painted(mesh, paint, series.local?.[frame]) : { color: "#c9ced6", opacity: 0.25 };
      if (bend) Object.assign(style, await bentMesh(mesh, packed, bend));
      // A mesh that plotly reuses keeps the colours of its last painting.
      traces.push({ type: "mesh3d", uid: paint, ...SURFACE_STYLE, ...mesh, opacity: backbone ? SEEN_THROUGH : 1, ...style });
    }
    if (versus !== undefined) traces.push(...(await this.differences(series.grid, frame, versus, contour)));
    else if (paint === "bodies") traces.push(...this.motion.facts.bodies.filter((body) => body.axis).map((body) => this.axis(body)));
    if (backbone) traces.push(await backboneTrace(this.motion.model, backbone, bend));
    await Plotly.react(this.node, traces.length ? traces : [{ type: "scatter3d" }], this.layout(), PLOT_CONFIG);
  }

  async painted({ x, y, z, i }, paint, local) {
    if (paint === "resolution" || paint === "rmsf") {
      const [grid, colours] = paint === "rmsf" ? [this.motion.bending.rmsf, VARIATION_COLOURS] : [local, RESOLUTION_COLOURS];
      const [read, [cmin, cmax]] = [await gridReader(grid, false), grid.scale];
      const intensity = x.map((_, v) => cmin + ((cmax - cmin) * read(x[v], y[v], z[v])) / 100);
      const colorbar = { title: { text: this.motion.facts.unit }, thickness: 12, len: 0.5, x: 1, xanchor: "right", outlinewidth: 0 };
      return { intensity, colorscale: evenScale(colours), cmin, cmax, showscale: true, colorbar };
    }
    if (paint === "variation") {
      const read = await gridReader(this.motion.variance.grid, false);
      const intensity = x.map((_, v) => read(x[v], y[v], z[v]));
      return { intensity, colorscale: evenScale(VARIATION_COLOURS), cmin: 0, cmax: 100 };
    }
    if (paint !== "bodies") return { color: PLAIN_COLOUR };
    // By face, since a blend of two bodies' numbers would be a third body's colour.
    const [read, { bodies }] = [await gridReader(this.motion.regions, true), this.motion.facts];
    const colorscale = evenScale(bodies.map(({ body }) => bodyColour(body)));
    const intensity = Float32Array.from(i, (v) => read(x[v], y[v], z[v]));
    return { intensity, intensitymode: "cell", colorscale, cmin: 1, cmax: bodies.length };
  }

  axis({ body, axis, point }) {
    // The stretch of the axis that is nearest to the molecule's centre.
    const along = dot(axis, point);
    const [x, y, z] = axis.map((part, k) => [-1, 1].map((end) => point[k] + part * (1.15 * end * this.motion.reach - along)));
    return { type: "scatter3d", mode: "lines", hoverinfo: "skip", x, y, z, line: { color: bodyColour(body), width: 9 } };
  }

  async differences(grid, first, second, contour) {
    const [values, { size, voxel }] = [await gridValues(grid), grid];
    const cells = size ** 3;
    const change = Float32Array.from({ length: cells }, (_, c) => values[first * cells + c] - values[second * cells + c]);
    const [x, y, z] = [1, size, size ** 2].map((stride) =>
      change.map((_, c) => ((Math.floor(c / stride) % size) - Math.floor(size / 2)) * voxel),
    );
    const peak = change.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
    const level = DIFFERENCE_LEVEL * this.motion.contours[contour] * peak + 0.01; // clear of the whole numbers
    const caps = { x: { show: false }, y: { show: false }, z: { show: false } };
    return [[1, GAIN_COLOUR], [-1, LOSS_COLOUR]].map(([sign, colour]) => ({
      type: "isosurface",
      ...SURFACE_STYLE,
      ...{ x, y, z, caps, value: change.map((value) => sign * value), isomin: level, isomax: level },
      surface: { count: 1 },
      colorscale: evenScale([colour, colour]),
    }));
  }

  layout() {
    const axis = () => ({ visible: false, range: [-1.3, 1.3].map((end) => end * this.motion.reach) });
    const scene = { xaxis: axis(), yaxis: axis(), zaxis: axis(), aspectmode: "cube", dragmode: "orbit", hovermode: false };
    return { margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false, scene: { ...scene, camera: this.camera.forPlotly() } };
  }
}
