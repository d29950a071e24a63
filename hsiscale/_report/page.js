for (const swipe of document.querySelectorAll(".swipe")) {
  const slider = swipe.querySelector("input");
  const show = () => swipe.style.setProperty("--divider", `${slider.value}%`);
  const follow = (event) => {
    const box = swipe.getBoundingClientRect();
    slider.value = (100 * (event.clientX - box.left)) / box.width;
    show();
  };
  show();
  slider.addEventListener("input", show);
  swipe.addEventListener("pointerdown", (event) => {
    follow(event);
    const drag = new AbortController();
    addEventListener("pointermove", follow, { signal: drag.signal });
    for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => drag.abort(), { signal: drag.signal });
  });
}

const buttons = document.querySelectorAll("button[data-view]");
for (const button of buttons) {
  button.addEventListener("click", () => {
    for (const other of buttons) other.setAttribute("aria-pressed", other === button);
    for (const view of document.querySelectorAll("div[data-view]")) view.hidden = view.dataset.view !== button.dataset.view;
  });
}
