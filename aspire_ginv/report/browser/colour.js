// How a field colours the points, and the legend that explains it.

const PALETTE = [
  "#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#17becf", "#bcbd22", "#393b79",
  "#9ecae1", "#ffbb78", "#98df8a", "#ff9896", "#c5b0d5", "#c49c94", "#ad1f7a", "#006d5b", "#8c6d00", "#444444",
];
const NO_VALUE_COLOUR = "#b4bcc6";

// Returns { value(row), marker, legend }: a number for each row, plotly's scale for it, and nodes.
function colouring(field, rows) {
  return field.labels ? categoryColouring(field, rows) : numberColouring(field, rows);
}

function legendEntry(colour, text) {
  const dot = element("i");
  dot.style.background = colour;
  return element("span", dot, text);
}

function categoryColouring(field, rows) {
  const counts = new Map();
  for (const row of rows) counts.set(field.codes[row], (counts.get(field.codes[row]) ?? 0) + 1);
  const blank = counts.delete(field.missing);
  const codes = [...counts.keys()];
  const listed = codes.length <= PALETTE.length;
  const collator = new Intl.Collator("en", { numeric: true });
  if (listed) codes.sort((a, b) => collator.compare(field.labels[a], field.labels[b]));
  const slots = new Map(codes.map((code, i) => [code, i % PALETTE.length]));
  const last = PALETTE.length - 1;
  const legend = listed
    ? codes.map((code, i) => legendEntry(PALETTE[i], field.labels[code] || "(empty)"))
    : [element("span", `${withCommas(codes.length)} different values, so colours repeat. Point at a particle to read its value.`)];
  if (blank) legend.push(legendEntry(NO_VALUE_COLOUR, "no value"));
  return {
    value: (row) => slots.get(field.codes[row]) ?? NaN,
    marker: { colorscale: PALETTE.map((colour, i) => [i / last, colour]), cmin: 0, cmax: last, showscale: false },
    legend,
  };
}

function numberColouring(field, rows) {
  const sorted = Float64Array.from(rows, (row) => field.values[row]).filter(Number.isFinite).sort();
  // A few extreme values would squeeze the others into one colour.
  let skip = Math.floor(sorted.length * 0.005);
  if (sorted[skip] === sorted.at(-1 - skip)) skip = 0;
  const colorbar = { thickness: 12, outlinewidth: 0, len: 0.7, exponentformat: "e" };
  const legend = [];
  if (skip) legend.push(element("span", "The scale saturates for the highest and lowest 0.5%."));
  if (field.rounded) legend.push(element("span", "Values are rounded to keep this file small."));
  if (sorted.length < rows.length) legend.push(legendEntry(NO_VALUE_COLOUR, "no value"));
  return {
    value: (row) => field.values[row],
    marker: { colorscale: "Viridis", cmin: sorted[skip], cmax: sorted.at(-1 - skip), showscale: true, colorbar },
    legend,
  };
}
