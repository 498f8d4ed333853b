// Draws the scene on canvases. All places are in the scene's pixels.

const SMALLEST_OUTLINE = 5; // on the screen; a smaller shape is a dot
const MOST_TILES_IN_VIEW = 400;
const CLOSEST_SPAN = 24;
const CASING = "#10141a";

class Shape {
  constructor(wkt) {
    this.wkt = wkt;
    this.left = this.top = Infinity;
    this.right = this.bottom = -Infinity;
    const numbers = wkt.match(/[-\d.]+/g) ?? [];
    for (let at = 0; at < numbers.length; at += 2) {
      const x = +numbers[at], y = +numbers[at + 1];
      this.left = Math.min(this.left, x);
      this.right = Math.max(this.right, x);
      this.top = Math.min(this.top, y);
      this.bottom = Math.max(this.bottom, y);
    }
    this.x = (this.left + this.right) / 2;
    this.y = (this.top + this.bottom) / 2;
    this.side = Math.max(this.right - this.left, this.bottom - this.top);
  }

  get path() {
    return (this.made ??= new Path2D(this.wkt.match(/\([^()]+\)/g).map((ring) => `M${ring.slice(1, -1)}Z`).join("")));
  }
}

// The overview of each date, and tiles at full resolution, which are decoded when first seen.
class Imagery {
  constructor(scene, tiles) {
    this.scene = scene;
    this.tiles = tiles;
    this.decoded = new Map();
  }

  // Null until it is decoded, when `view` is drawn again.
  picture(uri, view) {
    if (!this.decoded.has(uri)) this.decoded.set(uri, Object.assign(new Image(), { src: uri }));
    const image = this.decoded.get(uri);
    if (image.complete) return image;
    image.addEventListener("load", view.redraw);
    return null;
  }

  // The column and row of each tile under a box. Null if they are more than `most`.
  cells({ left, top, right, bottom }, most = Infinity) {
    const { tile, width, height } = this.scene, found = [];
    const [first, last] = [Math.floor(Math.max(0, left) / tile), Math.ceil(Math.min(width, right) / tile)];
    const [upper, lower] = [Math.floor(Math.max(0, top) / tile), Math.ceil(Math.min(height, bottom) / tile)];
    if ((last - first) * (lower - upper) > most) return null;
    for (let row = upper; row < lower; row++) {
      for (let column = first; column < last; column++) found.push([column, row]);
    }
    return found;
  }

  isSharp(shape) {
    return this.scene.step === 1 || !!this.cells(shape, MOST_TILES_IN_VIEW)?.every((cell) => cell in this.tiles);
  }
}

// What one or several views show: a middle, and the `span` of the scene across their width.
class Camera {
  constructor(scene) {
    this.scene = scene;
    this.views = [];
    this.x = scene.width / 2;
    this.y = scene.height / 2;
    this.wanted = Infinity;
  }

  get widest() {
    return Math.max(this.scene.width, this.scene.height * this.views[0].aspect);
  }

  get span() {
    return Math.min(this.widest, Math.max(CLOSEST_SPAN, this.wanted));
  }

  get isWhole() {
    return this.span >= this.widest;
  }

  look(x, y, span) {
    const within = (value, seen, length) => (seen >= length ? length / 2 : Math.min(Math.max(value, seen / 2), length - seen / 2));
    this.wanted = span >= this.widest ? Infinity : span;
    this.x = within(x, this.span, this.scene.width);
    this.y = within(y, this.span / this.views[0].aspect, this.scene.height);
    for (const view of this.views) view.redraw();
  }

  // The place `fixed` stays where it is on the screen.
  zoom(factor, fixed = this) {
    const span = Math.min(this.widest, Math.max(CLOSEST_SPAN, this.span / factor)), ratio = span / this.span;
    this.look(fixed.x + (this.x - fixed.x) * ratio, fixed.y + (this.y - fixed.y) * ratio, span);
  }

  frame(shape, least, room) {
    const needed = Math.max(shape.right - shape.left, (shape.bottom - shape.top) * this.views[0].aspect);
    this.look(shape.x, shape.y, Math.max(least, room * needed));
  }
}

class View {
  // `split` is the share of the width that shows the earlier date. `decorate` draws over the images.
  // A view for paper is hidden on the screen, and so has a `size` of its own.
  constructor(canvas, camera, imagery, { split, decorate, size }) {
    Object.assign(this, { canvas, camera, imagery, split, decorate, size });
    this.context = canvas.getContext("2d");
    this.redraw = () => (this.pending ||= requestAnimationFrame(() => this.draw()));
    camera.views.push(this);
    if (!size) new ResizeObserver(() => camera.look(camera.x, camera.y, camera.wanted)).observe(canvas);
  }

  get width() {
    return this.size?.[0] ?? (this.canvas.clientWidth || 300);
  }

  get height() {
    return this.size?.[1] ?? (this.canvas.clientHeight || 300);
  }

  get aspect() {
    return this.width / this.height;
  }

  get scale() {
    return this.width / this.camera.span;
  }

  placeOf({ clientX, clientY }) {
    const { left, top } = this.canvas.getBoundingClientRect(), { camera, scale } = this;
    return { x: camera.x + (clientX - left - this.width / 2) / scale, y: camera.y + (clientY - top - this.height / 2) / scale };
  }

  draw() {
    this.pending = 0;
    const { canvas, context, camera, width, height, scale } = this, density = this.size ? 2 : devicePixelRatio;
    [canvas.width, canvas.height] = [Math.round(width * density), Math.round(height * density)];
    const left = camera.x - camera.span / 2, top = camera.y - height / scale / 2;
    this.seen = { left, top, right: left + camera.span, bottom: top + height / scale, scale, density };
    const cut = Math.round(canvas.width * this.split);
    for (const [date, from, to] of [[0, 0, cut], [1, cut, canvas.width]]) {
      if (from === to) continue;
      context.save();
      context.beginPath();
      context.rect(from, 0, to - from, canvas.height);
      context.clip();
      this.drawDate(date);
      context.restore();
    }
    context.setTransform(scale * density, 0, 0, scale * density, -left * scale * density, -top * scale * density);
    context.lineJoin = "round";
    this.decorate(this);
  }

  drawDate(date) {
    const { imagery, seen } = this, { scene } = imagery, zoom = seen.scale * seen.density;
    const paste = (uri, x, y, step) => {
      const image = imagery.picture(uri, this);
      if (!image) return;
      // Edges lie on whole pixels of the screen, so that tiles leave no seam.
      const across = (at) => Math.round((at - seen.left) * zoom), down = (at) => Math.round((at - seen.top) * zoom);
      const [left, top] = [across(x), down(y)];
      this.context.drawImage(image, left, top, across(x + image.width * step) - left, down(y + image.height * step) - top);
    };
    paste(scene.overviews[date], 0, 0, scene.step);
    for (const cell of (zoom * scene.step > 1 && imagery.cells(seen, MOST_TILES_IN_VIEW)) || []) {
      if (cell in imagery.tiles) paste(imagery.tiles[cell][date], cell[0] * scene.tile, cell[1] * scene.tile, 1);
    }
    if (scene.no_data) paste(scene.no_data, 0, 0, scene.step);
  }

  shows(shape) {
    const { seen } = this;
    return shape.right >= seen.left && shape.left <= seen.right && shape.bottom >= seen.top && shape.top <= seen.bottom;
  }

  // A dark casing sets any colour off from any ground.
  outline(shape, colour, { width = 1.6, dashes = [], fill = 0 } = {}) {
    if (!this.shows(shape)) return;
    const { context } = this, pixel = 1 / this.seen.scale;
    if (shape.side < SMALLEST_OUTLINE * pixel) {
      for (const [side, style] of [[4.5 * pixel, CASING], [3 * pixel, colour]]) {
        context.fillStyle = style;
        context.fillRect(shape.x - side / 2, shape.y - side / 2, side, side);
      }
      return;
    }
    if (fill) {
      Object.assign(context, { fillStyle: colour, globalAlpha: fill });
      context.fill(shape.path, "evenodd");
      context.globalAlpha = 1;
    }
    context.setLineDash(dashes.map((length) => length * pixel));
    for (const [extra, strokeStyle] of [[1.4, CASING], [0, colour]]) {
      Object.assign(context, { strokeStyle, lineWidth: (width + extra) * pixel });
      context.stroke(shape.path);
    }
    context.setLineDash([]);
  }

  ring(shape) {
    const { context } = this, pixel = 1 / this.seen.scale;
    context.beginPath();
    context.arc(shape.x, shape.y, 0.75 * shape.side + 9 * pixel, 0, 2 * Math.PI);
    for (const [width, strokeStyle] of [[4.5, CASING], [2.5, "#fff"]]) {
      Object.assign(context, { strokeStyle, lineWidth: width * pixel });
      context.stroke();
    }
  }

  // Runs `draw` with the screen's pixels as the unit.
  onScreen(draw) {
    const { context, seen } = this;
    context.save();
    context.setTransform(seen.density, 0, 0, seen.density, 0, 0);
    Object.assign(context, { font: "600 13px system-ui, sans-serif", fillStyle: "#fff", strokeStyle: CASING, lineWidth: 3.5 });
    draw(context, (text, x, y) => (context.strokeText(text, x, y), context.fillText(text, x, y)));
    context.restore();
  }

  // A name that would cover an earlier one is left out, until the map is enlarged.
  names(places) {
    const { seen, width, height } = this, taken = [];
    this.onScreen((context, write) => {
      for (const place of places) {
        const [x, y] = [(place.x - seen.left) * seen.scale, (place.y - seen.top) * seen.scale];
        if (!place.name || x < 0 || x > width || y < 0 || y > height) continue;
        const text = place.name.length > 30 ? `${place.name.slice(0, 29)}…` : place.name;
        const length = context.measureText(text).width, left = Math.max(3, Math.min(x - length / 2, width - length - 3));
        if (taken.some((one) => Math.abs(one.y - y) < 16 && left < one.right + 6 && one.left < left + length + 6)) continue;
        taken.push({ y, left, right: left + length });
        write(text, left, y + 4);
      }
    });
  }

  scaleBar() {
    const { metres } = this.imagery.scene, most = (this.camera.span * (metres ?? 1)) / 4;
    const power = 10 ** Math.floor(Math.log10(most));
    const length = +(power * [5, 2, 1].find((step) => step * power <= most)).toPrecision(1);
    const text = !metres ? `${length} px` : length >= 1000 ? `${length / 1000} km` : `${length} m`;
    this.onScreen((context, write) => {
      const bar = [10, this.height - 13, (length / (metres ?? 1)) * this.seen.scale, 3];
      context.strokeRect(...bar);
      context.fillRect(...bar);
      write(text, 10, this.height - 19);
    });
  }

  // The shape at a place, or else the nearest within `reach` pixels of the screen.
  pick(shapes, { x, y }, reach) {
    const distance = (one) => Math.hypot(Math.max(one.left - x, 0, x - one.right), Math.max(one.top - y, 0, y - one.bottom));
    const near = shapes.filter((one) => distance(one) * this.scale <= reach);
    const { context } = this;
    context.save();
    context.resetTransform();
    context.lineWidth = (2 * reach) / this.scale;
    const hit = near.find((one) => context.isPointInPath(one.path, x, y, "evenodd"));
    const beside = near.filter((one) => context.isPointInStroke(one.path, x, y));
    context.restore();
    return hit ?? beside.sort((one, other) => distance(one) - distance(other) || one.side - other.side)[0];
  }
}
