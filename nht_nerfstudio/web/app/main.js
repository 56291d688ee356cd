// The exported page's entry. It runs before the browser has read the scene, which follows it in the file.

import { contentsOf, partInPage } from "./scene/contents.js";
import { start } from "./start.js";

start(() => contentsOf(partInPage));
