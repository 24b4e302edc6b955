// The parts of the page around the scatter plot.

const ABOUT_COORDINATES = /^(phi_\d|The graph |The eigensolver )/;

function showRun(data) {
  document.title = `${data.title} · aspire-ginv`;
  byId("title").textContent = data.title;
  const missing = data.groups.reduce((sum, group) => sum + group.size - group.embedded, 0);
  byId("summary").textContent = [
    counted(data.count, "particle"),
    !data.motion && counted(data.axes.length - 1, "coordinate"),
    data.grouped && counted(data.groups.length, "group"),
    missing && `${withCommas(missing)} not embedded`,
  ].filter(Boolean).join(" · ");
  // The finding does not rest on the coordinates, so their warnings go beside their plot.
  const aside = data.motion ? data.warnings.filter((text) => ABOUT_COORDINATES.test(text)) : [];
  const warnings = [data.motion?.words.doubts, data.warnings].flat().filter((text) => text && !aside.includes(text));
  byId("warnings").hidden = !warnings.length;
  byId("warning-list").replaceChildren(...warnings.map((text) => element("li", text)));
  byId("coordinate-warnings").replaceChildren(...aside.map((text) => element("li", text)));
  fillPairs(byId("settings"), data.settings);
}

function showNotes(data, view, scatter, picturesSampled) {
  const notes = [];
  const { embedded } = view.group;
  if (!embedded) notes.push("These particles were not embedded.");
  const thinning = view.rows.length > scatter.renderer.limit;
  if (thinning || (data.sampled && view.rows.length < embedded)) {
    const reason = thinning ? `because ${scatter.renderer.reason}; zoom in to see more` : "to keep this file small";
    const lasso = scatter.selection.possible(view) ? " The lasso selects every particle inside it, drawn or not." : "";
    notes.push(`Showing a sample, ${withCommas(scatter.drawn.length)} of ${counted(embedded, "particle")}, ${reason}.${lasso}`);
  }
  if (view.others.rows.length) notes.push("Small grey dots lie outside the sample: only their places are kept.");
  if (picturesSampled) {
    notes.push(`A sample of ${withCommas(data.pictured.length)} particles has pictures; the others borrow the nearest one’s.`);
  }
  if (data.grouped) notes.push("Each group was embedded separately, so coordinates cannot be compared between groups.");
  if (data.leftOut.length) notes.push(`Columns left out to keep this file small: ${data.leftOut.join(", ")}.`);
  byId("notes").replaceChildren(...notes.map((text) => element("p", text)));
}

function showStrips(data, group) {
  byId("along").hidden = !data.strips.length;
  const strips = data.strips.filter((strip) => strip.group === group.label).map((strip) => {
    const frames = strip.values.map((value, position) => {
      const canvas = styled("canvas", "tile");
      paintTile(canvas, strip.sheet, position);
      return element("figure", canvas, element("figcaption", value));
    });
    return styled("div", "strip", element("b", `phi_${strip.coordinate}`), ...frames);
  });
  const note = strips.length
    ? "Under each average is the mean coordinate of its particles."
    : `This report has no averages for this group.${group.embedded ? " aspire-ginv movie makes them." : ""}`;
  byId("strips").replaceChildren(...strips, styled("p", "note", note));
}

function showSpectrum({ spectrum }) {
  byId("spectrum-note").textContent = spectrum.length
    ? "Eigenvalues of the graph Laplacian. The smaller one is, the more smoothly its coordinate varies between neighbours."
    : "There are no eigenvalues to show.";
  const bars = {
    type: "bar",
    x: spectrum.map((_, k) => k + 1),
    y: spectrum,
    marker: { color: "#1f63b5" },
    hovertemplate: "phi_%{x}: %{y:.4g}<extra></extra>",
  };
  const shared = { fixedrange: true, visible: spectrum.length > 0 };
  const layout = {
    font: PLOT_FONT,
    margin: { l: 64, r: 10, t: 6, b: 44 },
    bargap: 0.45,
    xaxis: plotAxis("coordinate", { ...shared, dtick: Math.ceil(spectrum.length / 16) || 1, showgrid: false }),
    yaxis: plotAxis("eigenvalue", shared),
  };
  return Plotly.react(byId("spectrum"), [bars], layout, PLOT_CONFIG);
}
