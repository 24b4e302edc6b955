// The finding in words, the tables of states and bodies, and the figures and methods for a paper.

const BODY_COLOURS = ["#9ec1e6", "#f59a3c", "#5cb86a", "#d8699f", "#a488d6", "#d9c23a", "#3fb8b8", "#b9805a"];
const bodyColour = (number) => BODY_COLOURS[(number - 1) % BODY_COLOURS.length];
const percent = (share) => `${Math.round(100 * share)}%`;

function resolutionOf({ maps, unit }, name, doubt = " (?)") {
  const map = maps.find((map) => map.name === name);
  return map?.resolution ? `${map.resolution.toFixed(1)} ${unit}${map.validated ? "" : doubt}` : "";
}

function colourDot(colour) {
  const dot = element("i");
  dot.style.background = colour;
  return dot;
}

function showFinding({ facts, words, warnings = [] }) {
  byId("cautions").hidden = !warnings.length;
  byId("cautions-title").textContent = `${counted(warnings.length, "caution")} to read before you quote these numbers`;
  byId("caution-list").replaceChildren(...warnings.map((text) => element("li", text)));
  byId("verdict").classList.toggle("still", facts.states.length === 1 && !facts.closed.length);
  byId("verdict-title").textContent = words.headline;
  byId("verdict-text").replaceChildren(...words.lines.map((line) => element("p", line)));
  byId("warnings-title").textContent = "Reasons for doubt";
  byId("pending").textContent = facts.pending.length
    ? `Not made yet: ${facts.pending.join(", ")}. Reload this page when the command has finished, or repeat it if it stopped.`
    : "";
}

function shareBar({ share, share_low, share_high }, widest, colour = "") {
  const [bar, interval] = [element("i"), element("b")];
  const width = (value) => `${(100 * value) / widest}%`;
  Object.assign(bar.style, { width: width(share), background: colour });
  Object.assign(interval.style, { left: width(share_low), width: width(share_high - share_low) });
  return styled("span", "bar", bar, interval);
}

// A state's pattern of subunits is written over its bar.
function patternBar(state, widest) {
  const bar = shareBar(state, widest);
  if (state.pattern) bar.append(styled("span", "pattern", state.pattern));
  return bar;
}

// Where a table of the class "stacks" is too wide, each cell shows its own title.
function titled(cell, title) {
  if (title) cell.dataset.title = title;
  return cell;
}

function fillTable(id, titles, rows) {
  byId(id).replaceChildren(
    element("tr", ...titles.map((title) => element("th", title))),
    ...rows.map((cells) => element("tr", ...cells.map((cell, k) => titled(element("td", cell), titles[k])))),
  );
}

// Returns the buttons, by falling share.
function showStates({ facts, words }, onPick) {
  const widest = Math.max(...facts.states.map((state) => state.share_high));
  const sharp = (text) => (facts.maps.length ? [styled("span", "sharp", text)] : []);
  const buttons = facts.states.map((state, i) => {
    const [[share, range], [energy, title]] = [words.shares[i], words.energies[i]];
    const button = styled(
      "button",
      "state",
      element("b", `State ${state.state}`),
      patternBar(state, widest),
      element("span", `${share} `, styled("span", "note", `(${range})`)),
      Object.assign(styled("span", "energy", energy), { title }),
      styled("span", "count", withCommas(state.particles)),
      element("span", state.purity === null ? "" : percent(state.purity)),
      ...sharp(resolutionOf(facts, `state_${state.state}`)),
    );
    button.onclick = () => onPick(state.state);
    return button;
  });
  const titles = [["", ""], ["bar", ""], ["", "Share"], ["energy", "kT"], ["count", "Particles"], ["", "Purity"]];
  const header = styled("div", "state", ...titles.map(([name, text]) => styled("span", name, text)), ...sharp("Resolution"));
  byId("states").hidden = buttons.length < 2;
  byId("state-list").replaceChildren(header, ...buttons);
  byId("states-note").textContent = [
    "Brackets hold 95% intervals. kT is the free energy above state 1, from the shares. Purity is how many of the particles put in a state are expected to belong there.",
    byId("state-list").textContent.includes("?") ? "A resolution with (?) is not validated." : "",
  ].join(" ");
  return buttons;
}

function showBodies({ facts }) {
  byId("bodies").hidden = facts.bodies.length < 2;
  const turn = (body) => (body.fullCircle ? "full circle" : `±${body.turn_sd_deg.toFixed(1)}°`);
  const rows = facts.bodies.map((body, i) => [
    element("span", colourDot(bodyColour(body.body)), `Body ${body.body}`),
    percent(body.mass_share),
    ...(body.axis
      ? [turn(body), `±${body.shift_sd_angstrom.toFixed(1)} ${facts.unit}`, body.explained === null ? "" : percent(body.explained)]
      : [i ? "still" : "held fixed", "", ""]),
    resolutionOf(facts, `body_${body.body}`),
  ]);
  byId("body-table").replaceChildren(
    element("tr", ...["", "Mass", "Turn", "Shift", "Rigid", "Resolution"].map((title) => element("th", title))),
    ...rows.map((cells) => element("tr", ...cells.map((cell) => element("td", cell)))),
  );
}

function showPaper({ words, figures }) {
  const shown = (figures ?? []).map(({ name, bytes, ofMaps }) => {
    const source = `data:image/svg+xml;base64,${bytes}`;
    const link = Object.assign(element("a", `Save ${name}`), { href: source, download: name });
    return element("figure", Object.assign(element("img"), { src: source, alt: name, className: ofMaps ? "of-maps" : "" }), element("figcaption", link));
  });
  const advice = styled("p", "note", "The command aspire-ginv motion adds sharp maps, rigid bodies and figures as SVG.");
  byId("figures").replaceChildren(...(figures ? shown : [advice]));
  byId("methods").textContent = words.methods;
  byId("references").replaceChildren(...words.references.map((text) => element("li", text)));
}
