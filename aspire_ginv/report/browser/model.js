// An atomic model: its backbone in the 3D view, and the findings along its sequence.

const BACKBONE_COLOUR = "#23364d";
const SEEN_THROUGH = 0.15; // the opacity of a map with the backbone inside it

// Where it lies in this subject of the explorer. A frame in which nothing has moved is null.
function packedBackbone({ mean, states, movies }, [kind, number], frame) {
  return (kind === "motion" ? movies[number]?.[frame] : kind === "state" ? states[number] : null) ?? mean;
}

async function backboneTrace(model, packed, bend) {
  const [ax, ay, az] = thirds(Float32Array.from(await unpackSteps(packed), (steps) => model.unit * steps));
  const still = { x: ax, y: ay, z: az };
  const places = bend ? await bentMesh(still, model, bend) : still;
  const breaks = new Set(model.starts);
  const [x, y, z] = [..."xyz"].map((axis) => Array.from(places[axis]).flatMap((place, r) => (breaks.has(r) ? [null, place] : [place])));
  return { type: "scatter3d", uid: "backbone", mode: "lines", hoverinfo: "skip", x, y, z, line: { color: BACKBONE_COLOUR, width: 3 } };
}

function showSequence({ model, facts }) {
  if (facts.docking?.hand_known) byId("hand").textContent = "The atomic model settled the hand.";
  byId("backbone-control").hidden = !model;
  byId("sequence").hidden = !model?.panels.length;
  if (byId("sequence").hidden) return;
  const { panels, colours } = model;
  // Plotly reads tags in its labels, and a chain's name is the user's text.
  const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
  const text = model.labels.map(plain);
  const traces = panels.flatMap(({ curves }, p) =>
    curves.map(({ name, values }, k) => ({
      ...{ type: "scatter", mode: "lines", name, y: values, text, yaxis: `y${p + 1}` },
      ...{ showlegend: curves.length > 1, line: { color: colours[k], width: 1 }, hovertemplate: "%{text}: %{y}" },
    })),
  );
  const layout = {
    font: PLOT_FONT,
    height: 70 + 120 * panels.length,
    margin: { l: 52, r: 10, t: 26, b: 48 },
    legend: { orientation: "h", x: 1, y: 1, xanchor: "right", yanchor: "bottom" },
    xaxis: plotAxis("", { ...model.ticks, ticktext: model.ticks.ticktext.map(plain), anchor: `y${panels.length}`, fixedrange: TOUCH_FIRST }),
  };
  panels.forEach(({ title }, p) => {
    const domain = [1 - (p + 1) / panels.length, 1 - (p + 0.15) / panels.length];
    layout[`yaxis${p ? p + 1 : ""}`] = plotAxis(title, { domain, fixedrange: true, ...(title === "Body" ? { dtick: 1 } : { rangemode: "tozero" }) });
  });
  return Plotly.react(byId("sequence-plot"), traces, layout, { ...PLOT_CONFIG, doubleClick: "autosize" });
}
