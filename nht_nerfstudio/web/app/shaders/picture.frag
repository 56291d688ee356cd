// Makes the picture from what was blended and decoded, and scales it to the viewport.
// The views are those of scene/scene.py, scene/diagnostics.py and viewer/controls.py.

uniform highp sampler2DArray blended;

in vec2 place;
out vec4 picture;

#if defined(COLOUR)
uniform highp sampler2DArray colours;
// The decoder's colour for no harmonics at all.
uniform highp sampler2DArray emptySpace;
// The scene's own background, and whether it has one.
uniform vec4 background;

vec3 colourOf(vec4 sums) {
#ifdef SPHERICAL
  return sums.rgb + sums.a * background.a * background.rgb;
#else
  vec3 colour = texture(colours, vec3(place, 0.0)).rgb;
  if (background.a == 0.0) return colour;
  return colour + sums.a * (background.rgb - textureLod(emptySpace, vec3(place, 0.0), 0.0).rgb);
#endif
}

#elif defined(TEXTURES)
// The channels of the harmonics that show as red, green and blue.
uniform ivec3 channels;

float harmonic(int channel) {
  return texture(blended, vec3(place, channel / 3))[channel % 3];
}

vec3 colourOf(vec4 sums) {
  return 0.5 + 0.5 * vec3(harmonic(channels.r), harmonic(channels.g), harmonic(channels.b));
}

#elif defined(DEPTH)
// What lies at the distance of the camera's pivot is mid-grey, and nearer surfaces are lighter.
vec3 colourOf(vec4 sums) {
  float accumulation = 1.0 - sums.a;
  float range = sums.r / max(accumulation, 1e-6);
  return vec3(accumulation / (1.0 + range * range));
}

#elif defined(PROBE)
// Red tells any distance roughly, and green tells one within a tenth of the pivot's finely.
vec3 colourOf(vec4 sums) {
  float range = sums.r / max(1.0 - sums.a, 1e-6);
  return vec3(1.0 / (1.0 + range * range), 5.0 * (range - 0.9), 0.0);
}

#elif defined(NORMALS)
vec3 colourOf(vec4 sums) {
  return 0.5 + 0.5 * (worldFromCamera * sums.xyz) / max(length(sums.xyz), 1e-12);
}

#else
vec3 colourOf(vec4 sums) {
  return sums.rgb;
}
#endif

void main() {
  vec4 sums = texture(blended, vec3(place, 0.0));
#ifdef SELECTION
  picture = vec4(1.0, 0.25, 0.75, 0.55 * sums.r);
#else
  picture = vec4(colourOf(sums), 1.0 - sums.a);
#endif
}
