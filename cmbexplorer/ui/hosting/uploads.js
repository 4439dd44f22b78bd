// A place to drop files, and a line for each. They go to the server a chunk at a time.

export function render({ model, el }) {
  el.innerHTML = `<label class="drop">Drop files here, or <u>browse</u><input type="file" multiple></label>
    <ul aria-label="Uploads"></ul>`;
  const [drop, input, list] = ["label", "input", "ul"].map((tag) => el.querySelector(tag));
  const lines = new Map();
  let [queue, answer] = [Promise.resolve(), null];

  async function upload(file, line) {
    const [size, progress] = [model.chunk_size, line.querySelector("span + span")];
    const count = Math.max(Math.ceil(file.size / size), 1);
    for (let chunk = 1; chunk <= count; chunk++) {
      const data = await file.slice((chunk - 1) * size, chunk * size).arrayBuffer().catch(() => null);
      if (!line.isConnected) return;
      if (!data) {
        progress.textContent = "Unreadable"; // a folder, or a file that has changed since it was chosen
        return model.send_msg({ name: file.name });
      }
      const { refused } = await new Promise((resolve) => {
        answer = resolve;
        model.send_msg({ name: file.name, chunk, count, data });
      });
      progress.textContent = refused ? "Refused" : chunk < count ? `${Math.floor((100 * chunk) / count)}%` : "Uploaded";
      if (refused) return;
    }
  }

  function remove(name) {
    lines.get(name).remove();
    lines.delete(name);
    model.send_msg({ name });
  }

  function add(file) {
    if (lines.has(file.name)) remove(file.name);
    const line = list.appendChild(document.createElement("li"));
    line.innerHTML = "<span></span><span>Waiting</span><button>×</button>";
    line.firstChild.textContent = file.name;
    Object.assign(line.lastChild, { ariaLabel: `Remove ${file.name}`, onclick: () => remove(file.name) });
    lines.set(file.name, line);
    queue = queue.then(() => upload(file, line));
  }

  input.onchange = () => {
    [...input.files].forEach(add);
    input.value = "";
  };
  drop.ondragover = (event) => event.preventDefault();
  drop.ondrop = (event) => {
    event.preventDefault();
    [...event.dataTransfer.files].forEach(add);
  };
  model.on("msg:custom", (message) => answer?.(message));
}
