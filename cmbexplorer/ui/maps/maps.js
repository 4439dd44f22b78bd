// Lays the maps out, draws the pictures that the server paints, and reports pan, zoom and pointer.
// It knows only the plane of sky/projection.py: every direction and value comes from the server.

const GAP = 24; // between maps, in CSS pixels
const TRIM = 56; // the height of a map's heading and colour bar
const SMALL = 340; // the width below which a map does without its longer labels
const MAX_ZOOM = 600; // at which a pixel of level 11 is tens of screen pixels wide
const BLINK = 400; // milliseconds: a run that ends sooner is never seen to dim the maps
const SHADES = 250;
const PATIENCE = 2000; // milliseconds until a question with no answer counts as lost

function element(tag, className, parent) {
  const made = parent.appendChild(document.createElement(tag));
  made.className = className;
  return made;
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Keeps one question on its way to the server. `ask` runs again after the answer, if it was wanted.
function oneAtATime(ask) {
  let timer = null;
  let wanted = false;
  const answered = () => {
    clearTimeout(timer);
    timer = null;
    if (wanted) want();
  };
  const want = () => {
    wanted = timer !== null;
    if (wanted) return;
    timer = setTimeout(answered, PATIENCE);
    ask();
  };
  return { want, answered };
}

// Returns a canvas's context. Its memory is kept unless the size changes.
function sized(canvas, width, height) {
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  return canvas.getContext("2d");
}

// Puts bytes on a canvas, through a palette of 256 RGBA colours.
function fill(canvas, shades, palette, width, height) {
  const colours = new Uint32Array(palette);
  const image = new ImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  for (let i = 0; i < pixels.length; i++) pixels[i] = colours[shades[i]];
  sized(canvas, width, height).putImageData(image, 0, 0);
}

function makeTile(grid) {
  const figure = element("figure", "", grid);
  const heading = element("figcaption", "", figure);
  const sky = element("canvas", "sky", figure);
  const key = element("div", "key", figure);
  const scale = element("div", "scale", key);
  sky.setAttribute("role", "img");
  return {
    figure,
    sky,
    title: element("span", "title", heading),
    remark: element("span", "remark", heading),
    caution: element("span", "caution", figure),
    bar: element("canvas", "bar", scale),
    ticks: element("div", "ticks", scale),
    unit: element("span", "unit", key),
    image: document.createElement("canvas"),
  };
}

function fillTile(tile, map, { width, height }) {
  fill(tile.image, new Uint8Array(map.shades), map.palette, width, height);
  fill(tile.bar, [...Array(SHADES).keys()], map.palette, SHADES, 1);
  tile.title.textContent = map.title;
  tile.sky.setAttribute("aria-label", `Map: ${map.title}`);
  tile.ticks.replaceChildren();
  for (const [at, text] of map.ticks) {
    const tick = element("span", "", tile.ticks);
    tick.textContent = text;
    tick.style.left = `${100 * at}%`;
  }
  const [, unit, index, rest] = map.unit.match(/^([^_]*)_?(\S*)(.*)$/);
  tile.unit.replaceChildren(unit);
  element("sub", "", tile.unit).textContent = index;
  element("span", "where", tile.unit).textContent = rest;
}

// Copies what is on screen, canvases and text alike, into a PNG file.
function savePicture(grid) {
  const box = grid.getBoundingClientRect();
  const [margin, ratio] = [16, 2];
  const canvas = document.createElement("canvas");
  canvas.width = ratio * (box.width + 2 * margin);
  canvas.height = ratio * (box.height + 2 * margin);
  const context = canvas.getContext("2d");
  context.fillStyle = getComputedStyle(grid).backgroundColor;
  context.fillRect(0, 0, canvas.width, canvas.height);
  context.scale(ratio, ratio);
  context.translate(margin - box.x, margin - box.y);
  context.textBaseline = "middle";
  for (const part of grid.querySelectorAll("canvas, .caution:not(:empty)")) {
    const { x, y, width, height } = part.getBoundingClientRect();
    context.fillStyle = getComputedStyle(part).backgroundColor;
    context.fillRect(x, y, width, height);
    if (part instanceof HTMLCanvasElement) context.drawImage(part, x, y, width, height);
  }
  const texts = document.createTreeWalker(grid, NodeFilter.SHOW_TEXT);
  while (texts.nextNode()) {
    const range = new Range();
    range.selectNode(texts.currentNode);
    const { x, y, width, height } = range.getBoundingClientRect();
    const look = getComputedStyle(texts.currentNode.parentElement);
    context.font = `${look.fontWeight} ${look.fontSize} ${look.fontFamily}`;
    context.fillStyle = look.color;
    if (width) context.fillText(texts.currentNode.data, x, y + height / 2, width);
  }
  const link = { href: canvas.toDataURL("image/png"), download: "cmbexplorer-maps.png" };
  Object.assign(document.createElement("a"), link).click();
}

export function render({ model, el, view: own }) {
  skipStyleLookups(own);
  knowTheServersModels(own);
  const root = element("div", "maps", el);
  const grid = element("div", "grid", root);
  const reset = element("button", "reset", el);
  const tip = element("div", "tip", root);
  reset.textContent = "Reset view";

  const tiles = [];
  const size = { width: 0, height: 0 }; // of each map, in CSS pixels
  const home = { x: 0, y: 0, zoom: 1, longitude: 0, latitude: 0 };
  const view = { ...home };
  const pointers = new Map();
  let [request, asked, hovered, travelled, dimming] = [0, "", null, 0, null];

  const halfWidth = () => (model.globe ? 1 : 2);
  const pixelsPerUnit = () => (view.zoom * size.height) / 2;
  const density = () => Math.min(window.devicePixelRatio, 2);

  const windows = oneAtATime(() => model.send_msg({ window: JSON.parse(asked), request: ++request }));
  const values = oneAtATime(() => hovered && model.send_msg({ point: hovered, clicked: false }));

  function askForWindow() {
    const wanted = JSON.stringify({
      width: Math.round(size.width * density()),
      height: Math.round(size.height * density()),
      span: size.width / pixelsPerUnit(),
      x: view.x,
      y: view.y,
      globe: model.globe ? [view.longitude, view.latitude] : null,
    });
    reset.hidden = Object.keys(home).every((key) => view[key] === home[key]);
    if (size.height && wanted !== asked) {
      asked = wanted;
      windows.want();
    }
  }

  // Chooses the number of columns that makes the maps largest.
  function layOut() {
    if (!root.clientWidth) return;
    const count = tiles.length || 4;
    let best = { height: 0 };
    for (let columns = 1; columns <= count; columns++) {
      const rows = Math.ceil(count / columns);
      const width = Math.floor((root.clientWidth - GAP * (columns - 1)) / columns);
      const room = Math.floor((root.clientHeight - (GAP / 4) * (rows - 1)) / rows) - TRIM;
      const height = Math.max(Math.min(Math.floor(width / halfWidth()), room), 20);
      const evenness = (columns * rows === count ? 1 : 0.85) * (columns === rows ? 1.15 : 1);
      if (height * evenness > (best.score ?? 0)) {
        best = { columns, height, width: Math.min(width, 2 * height), score: height * evenness };
      }
    }
    Object.assign(size, { width: best.width, height: best.height });
    grid.style.gridTemplateColumns = `repeat(${best.columns}, ${best.width}px)`;
    grid.style.setProperty("--height", `${best.height}px`);
    grid.classList.toggle("small", best.width < SMALL);
    showValues("", []);
    move({});
  }

  // Draws the last picture where it belongs in the view, so that a drag never waits for the server.
  function draw() {
    const { window: shown, labels } = model.picture;
    if (!shown || !size.height) return;
    const unit = pixelsPerUnit() * density();
    const [width, height] = [size.width, size.height].map((side) => Math.round(side * density()));
    const at = (x, y) => [width / 2 + (x - view.x) * unit, height / 2 - (y - view.y) * unit];
    const [across, down] = [shown.span, (shown.span * shown.height) / shown.width];
    for (const { sky, image } of tiles) {
      const context = sized(sky, width, height);
      context.reset();
      context.imageSmoothingEnabled = false;
      const corner = at(shown.x - across / 2, shown.y + down / 2);
      context.drawImage(image, ...corner, across * unit, down * unit);
      // A smooth rim, in place of the picture's steps.
      context.globalCompositeOperation = "destination-out";
      context.lineWidth = 2;
      context.ellipse(...at(0, 0), (shown.globe ? 1 : 2) * unit, unit, 0, 0, 2 * Math.PI);
      context.stroke();
      context.globalCompositeOperation = "source-over";
      context.scale(density(), density());
      annotate(context, size.width < SMALL ? [] : labels, (x, y) => at(x, y).map((v) => v / density()));
    }
  }

  function annotate(context, labels, at) {
    Object.assign(context, { font: "11px system-ui, sans-serif", lineWidth: 3, lineJoin: "round" });
    Object.assign(context, { strokeStyle: "#000b", fillStyle: "#fff" });
    for (const [x, y, text] of labels) {
      const [left, top] = at(x, y);
      context.strokeText(text, left + 4, top - 4);
      context.fillText(text, left + 4, top - 4);
    }
    if (!model.marker.length) return;
    context.beginPath();
    context.arc(...at(...model.marker), 6, 0, 2 * Math.PI);
    for (const [strokeStyle, lineWidth] of [["#000", 4], ["#fff", 2]]) {
      Object.assign(context, { strokeStyle, lineWidth }).stroke();
    }
  }

  function move(changes) {
    Object.assign(view, changes);
    const slack = model.globe ? 0 : 1 - 1 / view.zoom;
    view.x = clamp(view.x, -2 * slack, 2 * slack) + 0;
    view.y = clamp(view.y, -slack, slack) + 0;
    view.latitude = clamp(view.latitude, -90, 90);
    draw();
    askForWindow();
  }

  function pointOf(sky, { clientX, clientY }) {
    const box = sky.getBoundingClientRect();
    return [
      view.x + (clientX - box.x - box.width / 2) / pixelsPerUnit(),
      view.y - (clientY - box.y - box.height / 2) / pixelsPerUnit(),
    ];
  }

  function zoomAbout([x, y], factor) {
    const zoom = clamp(view.zoom * factor, 1, MAX_ZOOM);
    const kept = view.zoom / zoom;
    move({ zoom, x: x + (view.x - x) * kept, y: y + (view.y - y) * kept });
  }

  function drag(sky, event) {
    const last = pointers.get(event.pointerId);
    pointers.set(event.pointerId, event);
    const [right, down] = [event.clientX - last.clientX, event.clientY - last.clientY];
    travelled += Math.hypot(right, down);
    const other = [...pointers.values()].find((pointer) => pointer !== event);
    const [dx, dy] = [right / pixelsPerUnit(), down / pixelsPerUnit()];
    if (other) {
      const reach = (from) => Math.hypot(from.clientX - other.clientX, from.clientY - other.clientY);
      zoomAbout(pointOf(sky, other), reach(event) / reach(last) || 1);
    } else if (model.globe) {
      const degrees = 180 / Math.PI;
      move({ longitude: view.longitude + dx * degrees, latitude: view.latitude + dy * degrees });
    } else {
      move({ x: view.x - dx, y: view.y + dy });
    }
  }

  function listen({ sky }, index) {
    sky.onpointerdown = (event) => {
      sky.setPointerCapture(event.pointerId);
      travelled = pointers.size ? Infinity : 0;
      pointers.set(event.pointerId, event);
    };
    sky.onpointermove = (event) => {
      if (pointers.has(event.pointerId)) {
        leave();
        return drag(sky, event);
      }
      const box = root.getBoundingClientRect();
      const [x, y] = [event.clientX - box.x, event.clientY - box.y];
      Object.assign(tip.style, { left: `${x}px`, top: `${y}px` });
      tip.classList.toggle("left", x > box.width - 200);
      tip.dataset.index = index;
      hovered = pointOf(sky, event);
      values.want();
    };
    sky.onpointerup = (event) => {
      const isClick = pointers.delete(event.pointerId) && travelled < 4 && event.button === 0;
      if (isClick) model.send_msg({ point: pointOf(sky, event), clicked: true });
    };
    sky.onpointercancel = (event) => pointers.delete(event.pointerId);
    sky.onpointerleave = leave;
    const zoom = (event) => {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
      zoomAbout(pointOf(sky, event), Math.exp(-0.003 * pixels));
    };
    sky.addEventListener("wheel", zoom, { passive: false });
  }

  function leave() {
    hovered = null;
    showValues("", []);
  }

  function showValues(place, texts) {
    const shown = hovered && texts.length === tiles.length ? texts : [];
    tip.textContent = shown.length ? `${place}\n${shown[tip.dataset.index]}` : "";
    tiles.forEach(({ remark }, i) => {
      const usual = model.picture.maps[i].remark;
      const brief = size.width < 220 ? "" : usual.replace(/.*rms /, "");
      remark.textContent = shown[i] ? `here ${shown[i]}` : size.width < SMALL ? brief : usual;
    });
  }

  function showCautions(stale) {
    root.classList.toggle("stale", stale);
    for (const tile of tiles) tile.caution.textContent = stale ? "Out of date" : model.picture.caution;
  }

  function showPicture() {
    const { maps = [], window: shown, serial, request: answered } = model.picture;
    while (tiles.length > maps.length) tiles.pop().figure.remove();
    while (tiles.length < maps.length) {
      tiles.push(makeTile(grid));
      listen(tiles.at(-1), tiles.length - 1);
    }
    maps.forEach((map, i) => fillTile(tiles[i], map, shown));
    showCautions(model.stale && root.classList.contains("stale"));
    if (hovered) values.want();
    if (answered === request) windows.answered();
    layOut();
    const isCurrent = answered === request && shown.width === JSON.parse(asked).width;
    root.dataset.serial = isCurrent ? serial : "";
  }

  reset.onclick = () => move(home);
  model.on("picture", showPicture);
  model.on("stale", () => {
    clearTimeout(dimming);
    if (model.stale) dimming = setTimeout(showCautions, BLINK, true);
    else showCautions(false);
  });
  model.on("marker", draw);
  model.on("globe", () => {
    Object.assign(view, home);
    layOut();
  });
  model.on("msg:custom", (message) => {
    if (message.save) return savePicture(grid);
    showValues(message.place, message.values);
    values.answered();
  });
  const resizes = new ResizeObserver(layOut);
  resizes.observe(root);
  root.classList.toggle("stale", model.stale);
  model.on("remove", () => resizes.disconnect());
  showPicture();
}
