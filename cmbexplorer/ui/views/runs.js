// The history's table. Its HTML comes from the server, which hears of each button that is pressed.
export function render({ model, view }) {
  markAsKnown(view);
  const box = document.createElement("div");
  box.className = "runs";
  const draw = () => {
    const focused = box.querySelector(":focus")?.dataset;
    box.innerHTML = model.html;
    if (focused) {
      const same = `[data-action="${focused.action}"][data-run="${focused.run}"]`;
      box.querySelector(same)?.focus({ preventScroll: true });
    }
  };
  box.addEventListener("click", ({ target }) => {
    const { action, run } = target.dataset;
    if (action) model.send_msg({ action, run: Number(run) });
  });
  model.on("html", draw);
  draw();
  return box;
}
