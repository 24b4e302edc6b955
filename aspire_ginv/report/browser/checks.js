// What lets a reader check a finding: the inside of the maps, what else it follows, and poses that were found.

const INSIDE_VIEWS = {
  slices: "Central slices",
  projections: "Projections",
  changes: "Change from the mean, projected: red gains, blue loses",
};

const threeSides = () => styled("div", "sides", ...["from +z", "from −y", "from +x"].map((side) => element("span", side)));

// Three views of a map's surface, above the same views of its inside.
class MapPanel {
  constructor() {
    [this.surface, this.inside] = [styled("canvas", "surface"), styled("canvas", "inside")];
    [this.title, this.caption] = [element("h3"), element("figcaption")];
    this.node = styled("figure", "map", this.title, threeSides(), this.surface, this.inside, this.caption);
    byId("inside").addEventListener("change", () => this.show(...this.shown));
    byId("maps").append(this.node);
  }

  show(title, sheets, frame) {
    this.shown = [title, sheets, frame];
    const kind = byId("inside").value in sheets ? byId("inside").value : "projections";
    [this.title.textContent, this.caption.textContent] = [title, INSIDE_VIEWS[kind]];
    paintTile(this.surface, sheets.surface, frame, 3);
    paintTile(this.inside, sheets[kind], frame, 3);
  }
}

function showChecks(motion) {
  if (motion.variance) new MapPanel().show("Where the map varies: grey least, red most", motion.variance, 0);
  showFollows(motion.facts);
  if (motion.search) return showPoseSearch(motion.search);
}

function showFollows({ followers, follows, strongly }) {
  byId("follows-part").hidden = !follows.length;
  if (!follows.length) return;
  const cell = (value) => styled("td", value >= strongly ? "high" : "", value?.toFixed(2) ?? "no value");
  byId("follows").replaceChildren(
    element("tr", element("th"), ...followers.map((name) => element("th", name))),
    ...follows.map(([name, values]) => element("tr", element("th", name), ...values.map(cell))),
  );
}

function showPoseSearch(search) {
  byId("resolution").textContent = search.resolution;
  const pairs = Array.from({ length: search.count }, (_, position) => {
    const canvases = [search.averages, search.projections].map((sheet) => {
      const canvas = styled("canvas", "tile");
      paintTile(canvas, sheet, position);
      return canvas;
    });
    return element("figure", ...canvases);
  });
  byId("pairs").replaceChildren(...pairs);

  const rows = search.coverage.length;
  const cells = {
    type: "heatmap",
    z: search.coverage,
    x0: -180 + 90 / rows,
    dx: 180 / rows,
    y0: -1 + 1 / rows,
    dy: 2 / rows,
    zmin: 0,
    colorscale: "Viridis",
    colorbar: { thickness: 12, outlinewidth: 0 },
    hovertemplate: "%{z} particles<extra></extra>",
  };
  const tilts = [0, 45, 90, 135, 180];
  const layout = {
    font: PLOT_FONT,
    margin: { l: 56, r: 10, t: 8, b: 44 },
    xaxis: plotAxis("rot (°)", { fixedrange: true, dtick: 90 }),
    yaxis: plotAxis("tilt (°)", {
      fixedrange: true,
      tickvals: tilts.map((tilt) => Math.cos((tilt * Math.PI) / 180)),
      ticktext: tilts.map(String),
    }),
  };
  return Plotly.react(byId("coverage"), [cells], layout, PLOT_CONFIG);
}
