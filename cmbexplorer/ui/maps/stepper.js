// Buttons and a slider for the kept iterations of a watched run.

export function render({ model, el }) {
  const button = (textContent, go) => make("button", { textContent, onclick: () => model.send_msg({ go }) });
  const slider = make("input", { type: "range", ariaLabel: "Iteration" });
  slider.title = "Steps through the kept iterations, the first 16 and then ever fewer: try the cg solver.";
  slider.oninput = () => model.send_msg({ go: Number(slider.value) });
  const count = make("span");
  const buttons = [button("Back", "back"), button("Forward", "forward"), button("Replay", "replay")];
  el.append(make("div", { className: "bar" }, ...buttons, slider, count));

  function show() {
    const { iterations, at } = model;
    slider.max = Math.max(iterations.length - 1, 1);
    if (!slider.matches(":active")) slider.value = at;
    count.textContent = slider.ariaValueText = at in iterations ? `${iterations[at]} of ${iterations.at(-1)}` : "";
  }
  model.on(["iterations", "at"], show);
  show();
}
