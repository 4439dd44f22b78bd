// The choices above the maps. The server says which there are, and which are on offer.

const add = (tag, parent, properties) => parent.appendChild(make(tag, properties));

export function render({ model, el }) {
  const bar = add("div", el, { className: "bar" });
  const updates = [];
  const send = (name, value) => model.send_msg({ name, value });
  const named = (name) => ({ ariaLabel: model.choices[name].label, title: model.choices[name].help });

  // Fills a list or a group with the options that are on offer, if those have changed.
  function offer(name, parent, makeOption) {
    const options = model.choices[name].options.filter(([value]) => model.offered[name]?.includes(value) ?? true);
    if (options.map(([, text]) => text).join("") === parent.textContent) return;
    parent.replaceChildren(...options.map(([value, text]) => makeOption(text, value)));
  }

  function list(name, parent) {
    const select = add("select", parent, { ...named(name), onchange: () => send(name, select.value) });
    updates.push(() => {
      offer(name, select, (text, value) => new Option(text, value));
      select.value = model.chosen[name];
    });
    return select;
  }

  // Buttons side by side, and for a narrow screen the same as a list.
  function segments(name, parent) {
    const group = add("div", parent, { className: "segments", role: "group", ...named(name) });
    updates.push(() => {
      offer(name, group, (textContent, value) => make("button", { textContent, value, onclick: () => send(name, value) }));
      for (const button of group.children) button.ariaPressed = model.chosen[name] === button.value;
    });
    list(name, parent).className = "narrow";
  }

  function tick(name, parent) {
    const label = add("label", parent, { title: model.choices[name].help });
    const box = add("input", label, { type: "checkbox", onchange: () => send(name, box.checked) });
    label.append(model.choices[name].label);
    updates.push(() => (box.checked = model.chosen[name]));
  }

  function place(name, parent) {
    const input = add("input", parent, { ...named(name), type: "text", placeholder: "Go to: name or l, b" });
    const places = add("datalist", parent, { id: "places" });
    places.append(...model.choices[name].options.map(([value]) => new Option(value)));
    input.setAttribute("list", places.id);
    input.onchange = () => {
      if (input.value) send(name, input.value);
      input.value = ""; // or the list would offer this place alone
    };
  }

  segments("layer", bar);
  const draw = add("button", bar, { textContent: "Draw again", onclick: () => send("draw", null) });
  draw.title = "Draws another sky that the data and the model allow.";
  const polarisation = add("div", bar, { className: "polarisation" });
  segments("stokes", polarisation);
  tick("directions", polarisation);

  const tools = add("div", bar, { className: "tools" });
  const wide = add("div", tools, { className: "wide" });
  const menu = add("div", el, { className: "sheet", popover: "auto" });
  const more = add("button", tools, { textContent: "Map options", popoverTargetElement: menu });
  const roving = add("div", wide, { className: "roving" });
  place("goto", roving);
  list("wipe", roving);
  for (const name of ["projection", "stretch"]) {
    list(name, add("label", menu, { className: "spread", textContent: model.choices[name].label }));
  }
  for (const name of ["lock", "graticule", "outlines"]) tick(name, menu);
  menu.onbeforetoggle = () => {
    const { bottom, right } = more.getBoundingClientRect();
    Object.assign(menu.style, { top: `${bottom + 4}px`, left: `${Math.max(right - 220, 4)}px` });
  };

  // What a narrow bar has no room for goes into the menu.
  let width = Infinity;
  function makeRoom() {
    const [plain, polarised] = width < 900 ? [560, 700] : [900, 1220]; // with lists, or with buttons
    const home = width < (polarisation.hidden ? plain : polarised) ? menu : wide;
    if (roving.parentNode !== home) home.prepend(roving);
  }
  const resizes = new ResizeObserver(([{ contentRect }]) => {
    width = contentRect.width;
    makeRoom();
  });
  resizes.observe(bar);
  model.on("remove", () => resizes.disconnect());

  function show() {
    for (const update of updates) update();
    draw.hidden = model.chosen.layer !== "sample";
    polarisation.hidden = !model.offered.stokes.some((letter) => letter !== "I");
    makeRoom();
  }
  model.on(["chosen", "offered"], show);
  show();
}
