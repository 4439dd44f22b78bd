// A page of a lesson. Its HTML is the server's own, which hears of each button that is pressed.
export function render({ model, view }) {
  markAsKnown(view);
  const box = document.createElement("div");
  box.className = "lesson";

  function warn() {
    const caution = box.querySelector(".caution");
    if (!caution) return;
    caution.hidden = !model.caution;
    caution.firstChild.textContent = model.caution;
  }

  function draw() {
    const hadFocus = box.querySelector(":focus");
    box.innerHTML = model.html;
    if (hadFocus) box.querySelector("summary, .entry")?.focus({ preventScroll: true });
    const answer = box.querySelector("details");
    answer?.addEventListener("toggle", () => {
      const article = answer.parentElement;
      const top = answer.previousElementSibling.offsetTop - article.offsetTop - 8;
      if (answer.open) article.scrollTo({ top, behavior: "smooth" });
    });
    warn();
  }

  box.addEventListener("click", ({ target }) => {
    const place = target.closest("button")?.dataset;
    if (place) model.send_msg(place.lesson ? { lesson: +place.lesson, step: +place.step } : {});
  });
  model.on("html", draw);
  model.on("caution", warn);
  draw();
  return box;
}
