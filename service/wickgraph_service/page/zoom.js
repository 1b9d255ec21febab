// One view for several drawings: buttons, a double click or a pinch on a touchpad zoom it, and dragging moves it.

export function zoomTogether(svgs) {
  let view = {x: 0, y: 0, size: 400};

  function show(x, y, size) {
    const inside = value => Math.min(Math.max(value, 0), 400 - size);
    view = {x: inside(x), y: inside(y), size};
    for (const svg of svgs) {
      svg.setAttribute("viewBox", `${view.x} ${view.y} ${size} ${size}`);
      svg.classList.toggle("zoomed", size < 400);
    }
  }

  function zoom(factor, about = {x: view.x + view.size / 2, y: view.y + view.size / 2}) {
    const size = Math.min(Math.max(view.size / factor, 10), 400), ratio = size / view.size;
    show(about.x - (about.x - view.x) * ratio, about.y - (about.y - view.y) * ratio, size);
  }

  for (const svg of svgs) {
    const place = event => new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    let held = null;
    svg.ondblclick = event => zoom(2, place(event));
    svg.onwheel = event => {
      if (!event.ctrlKey && view.size === 400) return;  // the page still scrolls
      event.preventDefault();
      zoom(Math.exp(-event.deltaY / 300), place(event));
    };
    svg.onpointerdown = event => { held = place(event); };
    svg.onpointermove = event => {
      if (held && event.buttons) show(view.x + held.x - place(event).x, view.y + held.y - place(event).y, view.size);
    };
  }
  return zoom;
}
