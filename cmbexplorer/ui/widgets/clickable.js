// The server's own HTML. A redraw keeps the focus on the same button, and an open <details> open.
const nameOf = (button) => button.getAttribute("aria-label") ?? button.textContent;

export function render({ model }) {
  const box = make("div", { className: model.kind });

  function draw() {
    const [focused, open] = [box.querySelector(":focus"), box.querySelector("details[open]")];
    box.innerHTML = model.html;
    if (open) box.querySelector(`#${open.id}`)?.toggleAttribute("open", true);
    if (!focused) return;
    const stops = [...box.querySelectorAll("button:enabled, summary")];
    (stops.find((stop) => nameOf(stop) === nameOf(focused)) ?? stops[0])?.focus({ preventScroll: true });
  }

  box.addEventListener("click", ({ target }) => {
    const words = target.closest("button")?.dataset.send;
    if (words) model.send_msg({ words: JSON.parse(words) });
  });
  model.on("html", draw);
  draw();
  return box;
}
