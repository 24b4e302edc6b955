// Small helpers. The user's text reaches the page only as text nodes, and never reaches plotly,
// which would read markup in it.

const byId = (id) => document.getElementById(id);

function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

const styled = (tag, className, ...children) => Object.assign(element(tag, ...children), { className });

function fillPairs(table, rows) {
  table.replaceChildren(...rows.map(([name, value]) => element("tr", element("th", name), element("td", value))));
}

const withCommas = (count) => count.toLocaleString("en-US");
const counted = (count, noun) => `${withCommas(count)} ${noun}${count === 1 ? "" : "s"}`;

function formatNumber(value, digits = 6) {
  if (Number.isNaN(value)) return "no value";
  return String(Number.isInteger(value) ? value : Number(value.toPrecision(digits)));
}

const PLOT_CONFIG = { displayModeBar: false, responsive: true, showTips: false, doubleClick: false };
const PLOT_FONT = { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#1d2733" };

function plotAxis(title, options) {
  const lines = { gridcolor: "#edf0f4", zeroline: false, showline: true, linecolor: "#c3cbd6" };
  return { title: { text: title, standoff: 8 }, exponentformat: "e", ...lines, ...options };
}
