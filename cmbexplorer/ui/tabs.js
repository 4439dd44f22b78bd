// The bar of views under the maps.

const HINT = "Scroll to zoom, drag to pan, click for a pixel’s spectrum";

export function render({ model, el }) {
  const button = (text, message) => make("button", { onclick: () => model.send_msg(message()) }, text);
  const buttons = model.titles.map((title) => button(title, () => ({ toggle: title })));
  const enlarge = button("Enlarge", () => ({ enlarge: true }));
  const close = button("Close", () => ({ toggle: model.tab }));
  const hint = make("span", {}, HINT);
  enlarge.title = "Gives this view the whole page.";
  el.append(make("nav", { ariaLabel: "Views" }, ...buttons, make("div", {}, hint, enlarge, close)));

  function show() {
    buttons.forEach((each) => (each.ariaExpanded = each.textContent === model.tab));
    enlarge.hidden = !model.tab || model.focused;
    close.hidden = !model.tab;
    hint.hidden = Boolean(model.tab);
  }

  model.on(["tab", "focused"], show);
  show();
}
