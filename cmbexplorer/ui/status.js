// The status line, its button, and the alerts and notices that float over the maps.

const BLINK = 300; // milliseconds: work that ends sooner is not announced, so nothing flickers
const LOST = { kind: "lost", word: "Disconnected", detail: "the server is out of reach: reload the page" };

function element(tag, className, parent, role) {
  const made = parent.appendChild(document.createElement(tag));
  made.className = className;
  if (role) made.setAttribute("role", role);
  return made;
}

export function render({ model, el }) {
  const bar = element("div", "bar", el);
  const status = element("div", "line", bar, "status");
  const word = element("strong", "", status);
  const detail = element("span", "", status);
  const button = element("button", "", bar);
  const progress = element("div", "progress", bar);
  const messages = element("div", "messages", el);
  const dismissed = new Set();
  let [timer, listed] = [null, ""];

  function showLine(line = model.line) {
    const { kind, fraction } = line;
    timer = null;
    bar.dataset.kind = kind;
    word.textContent = line.word;
    detail.textContent = status.title = line.detail && ` ${line.detail}`;
    progress.style.width = `${100 * (fraction ?? 0)}%`;
    button.textContent = kind === "stopped" ? "Solve" : "Cancel";
    button.title = kind === "stopped" ? "Runs these settings again." : "Stops the work under way.";
    button.disabled = kind !== "busy" && kind !== "stopped";
    if (kind === "busy") dismissed.clear();
    showMessages();
  }

  function showMessages() {
    const alerts = model.line.alerts.filter((text) => !dismissed.has(text));
    const wanted = JSON.stringify([alerts, model.notices]);
    if (wanted === listed) return;
    listed = wanted;
    messages.replaceChildren();
    for (const text of alerts) {
      addMessage(text, model.line.kind, () => {
        dismissed.add(text);
        showMessages();
      });
    }
    for (const notice of model.notices) {
      addMessage(notice, "notice", () => model.send_msg({ action: "dismiss", notice }));
    }
  }

  function addMessage(text, kind, onclick) {
    const message = element("div", `message ${kind}`, messages, "alert");
    element("span", "", message).textContent = text;
    const close = Object.assign(element("button", "", message), { textContent: "×", onclick });
    close.setAttribute("aria-label", "Dismiss");
  }

  button.onclick = () => model.send_msg({ action: button.textContent.toLowerCase() });
  model.document.on_event("connection_lost", () => showLine(LOST));
  model.document.on_event("client_reconnected", () => showLine());
  model.on("notices", showMessages);
  model.on("line", () => {
    if (model.line.kind === "busy" && bar.dataset.kind !== "busy") {
      timer ??= setTimeout(showLine, BLINK);
    } else {
      clearTimeout(timer);
      showLine();
    }
  });
  showLine();
}
