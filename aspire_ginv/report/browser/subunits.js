// Under a symmetry: the subunits' states, how many are changed in a particle, and their couplings.

function showSubunits({ facts, words }) {
  const own = facts.subunits;
  byId("subunits").hidden = !own;
  if (!own) return;
  const widest = Math.max(...own.subunits.map((row) => row.share_high));
  fillTable(
    "subunit-shares",
    ["Subunit state", "", "Share of subunits", "Purity", ...(facts.maps.length ? ["Resolution"] : [])],
    own.subunits.map((row, i) => [
      String(row.subunit_state),
      shareBar(row, widest),
      words.subunits.shares[i],
      row.purity === null ? "" : percent(row.purity),
      ...(facts.maps.length ? [resolutionOf(facts, `subunit_${row.subunit_state}`)] : []),
    ]),
  );
  fillTable("couplings", ["Neighbours", "Coupling", ""], words.subunits.couplings);

  const [x, inPercent] = [own.counts.map((row) => row.changed), (of) => own.counts.map((row) => 100 * of(row))];
  const errors = { array: inPercent((row) => row.share_high - row.share), arrayminus: inPercent((row) => row.share - row.share_low) };
  const traces = [
    { type: "bar", name: "Found", x, y: inPercent((row) => row.share), marker: { color: "#a9c8ec" }, error_y: { ...errors, color: "#1c2733", thickness: 1 } },
    { type: "scatter", name: "If independent", x, y: inPercent((row) => row.if_independent), mode: "lines+markers", line: { color: "#d55e00", width: 1, dash: "dot" } },
  ];
  const layout = {
    font: PLOT_FONT,
    margin: { l: 52, r: 10, t: 10, b: 42 },
    legend: { x: 1, y: 1, xanchor: "right" },
    hovermode: false,
    xaxis: plotAxis("Subunits changed from state 1", { fixedrange: true, range: [-0.6, x.at(-1) + 0.6], tickangle: 0, dtick: Math.ceil((30 * x.length) / byId("counts").clientWidth) }),
    yaxis: plotAxis("% of the particles", { fixedrange: true, rangemode: "tozero" }),
  };
  return Plotly.react(byId("counts"), traces, layout, PLOT_CONFIG);
}
