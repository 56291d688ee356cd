// The entry of the page that `nht view` serves.

import { start } from "../start.js";
import { connectGauging } from "./gauging.js";
import { connectPanel } from "./panel.js";
import { connectPresenting } from "./presenting.js";
import { connectSaving } from "./saving.js";
import { connectSelecting } from "./selecting.js";
import { fetchScene, Server } from "./server.js";

let revision = 0;

start(
  async () => {
    const scene = await fetchScene();
    revision = scene.revision;
    return scene.contents;
  },
  (viewer, ruler) => {
    // Floaters and undersides are reached from where nothing was filmed.
    viewer.navigation.isFree = true;
    const server = new Server(viewer, revision);
    connectPanel(viewer, server);
    connectSelecting(viewer, server);
    connectGauging(viewer, server, ruler);
    connectPresenting(viewer, server);
    connectSaving(server);
    viewer.addEventListener("ready", () => server.send({ do: "report" }), { once: true });
  },
);
