// The class averages, of which a click selects the particles, and the mask on the mean image.

function showClasses({ classes }, selection, onChange) {
  byId("classes").hidden = !classes;
  if (!classes) return;
  const buttons = classes.sizes.map((size, number) => {
    const canvas = styled("canvas", "tile");
    paintTile(canvas, classes.sheet, number);
    const button = element("button", canvas, withCommas(size));
    button.ariaLabel = `Class ${number + 1}, of ${counted(size, "particle")}`;
    button.onclick = () => {
      selection.toggleClass(number);
      onChange();
    };
    return button;
  });
  byId("class-tiles").replaceChildren(...buttons);
  if (classes.codes) return;
  for (const button of buttons) button.onclick = null;
  byId("class-advice").textContent = "This file has no room for the class of every particle, so they cannot be selected.";
}

function showMask({ mask }) {
  byId("mask").hidden = !mask;
  if (!mask) return;
  paintTile(byId("mean-image"), mask.sheet, 0);
  const asPercent = (share) => `${100 * share}%`;
  const corner = asPercent(mask.centre - mask.diameter / 2);
  byId("mask-ring").hidden = !mask.diameter;
  Object.assign(byId("mask-ring").style, { left: corner, top: corner, width: asPercent(mask.diameter) });
  byId("mask-note").textContent = mask.diameter
    ? `Images were compared inside the ring, ${mask.width} across. If it cuts the molecule or takes in its ` +
      "neighbours, embed again with --diameter."
    : "Images were compared in the whole box. To mask them, embed again with --diameter.";
}
