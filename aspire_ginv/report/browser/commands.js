// Commands for the reader to run, each with a button that copies it.

// Without any `words`, the command is hidden.
function offerCommand(id, words) {
  const code = byId(id);
  code.parentNode.hidden = !words;
  // New nodes would drop the reader's own selection of the text.
  if (!words || code.textContent === words.join(" ")) return;
  code.replaceChildren(...words.flatMap((word) => [" ", word.startsWith("--") ? element("span", word) : word]).slice(1));
  const button = Object.assign(code.nextElementSibling, { textContent: "Copy" });
  button.onclick = async () => {
    getSelection().selectAllChildren(code);
    try {
      await navigator.clipboard.writeText(code.textContent);
      button.textContent = "Copied";
    } catch {
      // A page that is served without https has no clipboard of that kind.
      button.textContent = document.execCommand("copy") ? "Copied" : "Selected";
    }
  };
}
