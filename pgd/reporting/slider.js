// Paints the maps of a series. `series.py` describes the data.
(async () => {
  const series = JSON.parse(document.getElementById("series").textContent);
  const slider = document.getElementById("time");

  async function unpack(text) {
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
  }

  // One frame's values, as shares of the tile's scale.
  function shares(tile, film, time) {
    const count = film.bytes.length / film.ranges.length;
    const [low, high] = film.ranges[time];
    const [bottom, top] = tile.scale;
    const frame = film.bytes.subarray(time * count, (time + 1) * count);
    return Float32Array.from(frame, (byte) => (low + ((high - low) * byte) / 255 - bottom) / (top - bottom));
  }

  function paintMap(canvas, row, tile, time) {
    const values = shares(tile, tile.films[0], time).map((share) => Math.max(0, share) ** tile.power);
    const colours = series.colours[tile.colours];
    const image = new ImageData(row.nodes.length / row.height, row.height);
    row.nodes.forEach((node, pixel) => {
      if (node >= 0) image.data.set(colours[Math.min(255, Math.floor(256 * values[node]))], 4 * pixel);
    });
    [canvas.width, canvas.height] = [image.width, image.height];
    canvas.getContext("2d").putImageData(image, 0, 0);
  }

  function paintLine(canvas, row, tile, time) {
    [canvas.width, canvas.height] = [560, 230];
    const pen = canvas.getContext("2d");
    const [mean, low = [], high = []] = tile.films.map((film) =>
      Array.from(shares(tile, film, time), (share, node) => [row.x[node] * canvas.width, (1 - share) * canvas.height]),
    );
    const through = (points) => {
      const path = new Path2D();
      points.forEach((point) => path.lineTo(...point));
      return path;
    };
    Object.assign(pen, { fillStyle: "#c3d8ee", strokeStyle: "#1f5c9e", lineWidth: 2 });
    pen.fill(through([...low, ...high.reverse()]));
    pen.stroke(through(mean));
  }

  const canvases = [...document.querySelectorAll(".film canvas")];
  const tiles = series.rows.flatMap((row) => row.tiles.map((tile) => [row, tile]));
  for (const row of series.rows) if (row.pixels) row.nodes = new Int32Array(await unpack(row.pixels));
  for (const [, tile] of tiles) for (const film of tile.films) film.bytes = new Uint8Array(await unpack(film.frames));

  slider.oninput = () => {
    const time = Number(slider.value);
    document.getElementById("caption").textContent = series.captions[time];
    tiles.forEach(([row, tile], at) => (row.nodes ? paintMap : paintLine)(canvases[at], row, tile, time));
  };
  slider.oninput();
})();
