// The conditions side by side: their shares, their landscapes, and how each differs from the first.

// Okabe and Ito's, as in comparison_figures.py. Any further conditions repeat them, with another line.
const CONDITION_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#5c6878"];

function showConditions({ facts, words, profiles }) {
  const { conditions } = facts;
  byId("conditions").hidden = !conditions || !conditions.differences.length;
  if (byId("conditions").hidden) return;
  const place = (name) => conditions.names.indexOf(name);
  const colour = (name) => CONDITION_COLOURS[place(name) % CONDITION_COLOURS.length];
  const named = (name) => element("span", colourDot(colour(name)), name);

  const several = facts.states.length > 1;
  const widest = Math.max(...conditions.shares.map((row) => row.share_high));
  const shares = conditions.shares.map((row, i) => [row, words.conditionShares[i]]).sort(([a], [b]) => a.state - b.state);
  fillTable(
    "condition-shares",
    [...(several ? ["State"] : []), "Condition", ...(several ? ["", "Share"] : []), "Particles in all", "Micrographs"],
    shares.map(([row, text]) => [
      ...(several ? [String(row.state)] : []),
      named(row.condition),
      ...(several ? [shareBar(row, widest, `${colour(row.condition)}90`), text] : []),
      withCommas(row.particles),
      row.micrographs === null ? "too few" : withCommas(row.micrographs),
    ]),
  );
  fillTable(
    "differences",
    ["Condition", "Quantity", `Difference from ${conditions.names[0]}`, "Free energy", "Significant"],
    words.differences.map(([name, ...cells]) => [named(name), ...cells]),
  );

  return Promise.all(
    profiles.map(({ x, curves }, k) => {
      const node = styled("div", "profile");
      byId("condition-profiles").append(node);
      const inPercent = (values) => values.map((value) => 100 * value);
      const traces = curves.flatMap(({ condition, share, share_low, share_high }) => {
        const line = { color: colour(condition), dash: ["solid", "dash", "dot"][Math.floor(place(condition) / CONDITION_COLOURS.length)] };
        const band = share_low && {
          x: [...x, ...[...x].reverse()],
          y: inPercent([...share_low, ...[...share_high].reverse()]),
          ...{ mode: "none", fill: "toself", fillcolor: `${colour(condition)}38` },
        };
        return [band, { x, y: inPercent(share), mode: "lines", line }].filter(Boolean);
      });
      // A band may soar in an empty tail.
      const peak = Math.max(...curves.flatMap(({ share }) => share));
      const layout = {
        font: PLOT_FONT,
        margin: { l: 52, r: 10, t: 10, b: 42 },
        showlegend: false,
        hovermode: false,
        xaxis: plotAxis(`Position along ${motionName({ facts }, k)}`, { fixedrange: true, range: [x[0], x.at(-1)] }),
        yaxis: plotAxis("% of its particles in a step", { fixedrange: true, range: [0, 135 * peak] }),
      };
      return Plotly.react(node, traces.map((trace) => ({ type: "scatter", ...trace })), layout, PLOT_CONFIG);
    }),
  );
}
