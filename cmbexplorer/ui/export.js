// Buttons that copy the run's script, save the maps, and put a FITS file together from its pieces.

function add(tag, parent, properties) {
  return Object.assign(parent.appendChild(document.createElement(tag)), properties);
}

export function render({ model, el }) {
  const bar = add("div", el, { className: "bar" });
  const sheet = add("div", el, { className: "sheet", popover: "auto" });
  const outcome = add("p", sheet);
  const code = add("pre", sheet);
  const button = (textContent, title, onclick) => add("button", bar, { textContent, title, onclick });
  let pieces = [];

  const copy = button("Copy as Python", "Copies a script that reproduces these maps.", async () => {
    code.textContent = model.script;
    try {
      await navigator.clipboard.writeText(model.script);
      outcome.textContent = "Copied. This script reproduces the maps on screen.";
    } catch {
      outcome.textContent = "This script reproduces the maps on screen: click it, and copy it.";
    }
    sheet.showPopover();
  });
  const save = button("Save PNG", "Saves the maps as they are on screen.", () => model.send_msg("picture"));
  const download = button("Download FITS", "Downloads the sources as a HEALPix file.", () => model.send_msg("file"));

  model.on("msg:custom", ({ name, size, offset, piece }) => {
    if (offset === 0) pieces = [];
    pieces.push(new Blob([piece]));
    const done = (offset + piece.byteLength) / size;
    download.style.setProperty("--done", `${done < 1 ? 100 * done : 0}%`);
    if (done < 1) return model.send_msg("more");
    const href = URL.createObjectURL(new Blob(pieces.splice(0), { type: "application/fits" }));
    Object.assign(document.createElement("a"), { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  });

  const enable = () => [copy, save, download].forEach((each) => (each.disabled = !model.script));
  model.on("script", enable);
  enable();
}
