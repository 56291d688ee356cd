// Places one corner of a primitive's quad, and hands the fragment shader all that it needs of the primitive.
// An instance is a row of the texture `order`, and every four of its vertices are one primitive.

uniform highp usampler2D order;
// The place in the order of the first primitive of this draw.
uniform int firstPlace;
// The pass's first pair of latents.
uniform int firstPair;
uniform float minWeight;
// With 1, the authors' rule applies, as in render/cameras.py.
uniform float cullByCentre;

// These take 13 of the 15 varyings that WebGL2 promises. None is a matrix, which may count as a square one.
// The frame has the columns of the whitening matrix, and in w the camera's position in the primitive's frame.
flat out vec4 frame[3];
flat out vec4 extra;
flat out float opacity;
// The values are the latents of this pass, or else the primitive's colour or normal.
flat out vec4 values[VALUES];
// The pixel filter damps each latent's harmonics by its gain.
flat out vec3 gains[2];

// The multiples of this vector, modulo 2^32, spread evenly over the cube of colours, as in scene/diagnostics.py.
const uvec3 COLOUR_STEPS = uvec3(3518319097u, 2882110316u, 2360945670u);

void main() {
  // A quad whose corners all stay here is outside the clip volume.
  gl_Position = vec4(0.0, 0.0, 2.0, 1.0);

  int place = firstPlace + gl_InstanceID * ROW_LENGTH + gl_VertexID / 4;
  uint entry = texelFetch(order, ivec2(place % ROW_LENGTH, place / ROW_LENGTH), 0).r;
  int primitive = int(entry & 0x7fffffffu);
  uvec4 head = recordTexel(primitive, 0);
  vec3 fromEye = uintBitsToFloat(head.xyz) - eye;
  vec3 centre = fromEye * worldFromCamera;
  bool isAside = any(greaterThan(abs(centre.xy), 1.2 * halfView * -centre.z));
  if (cullByCentre > 0.0 && (-centre.z < 0.01 || isAside)) return;
  vec2 logs = integersIn(head.ww).xy * vec2(logitStep, logStep);
  opacity = 1.0 / (1.0 + exp(-max(logs.x, -30.0)));
  float minWindow = max(MIN_ALPHA, minWeight) / opacity;
  if (minWindow >= 1.0) return;

  uvec4 geometry = recordTexel(primitive, 1);
  Shape shape = shapeOf(centre, integersIn(geometry.xy), integersIn(geometry.zw), logs.y, minWindow);
  if (shape.bound == mat3(0.0) || isOutOfView(centre, shape.bound)) return;
  vec2 corner = vec2(gl_VertexID & 1, (gl_VertexID >> 1) & 1) * 2.0 - 1.0;
  gl_Position = vec4(outlineCorner(centre, shape.bound, corner), 0.0, 1.0);

  vec3 origin = -(shape.whiten * centre);
  frame[0] = vec4(shape.whiten[0], origin.x);
  frame[1] = vec4(shape.whiten[1], origin.y);
  frame[2] = vec4(shape.whiten[2], origin.z);
  extra = shape.extra;
  opacity *= shape.filtered.w;
  gains[0] = gains[1] = vec3(1.0);
#if defined(HARMONICS)
  for (int pair = 0; pair < VALUES / 2; pair++) {
    mat2x4 latents = latentPair(primitive, firstPair + pair);
    for (int column = 0; column < 2; column++) {
      int index = 2 * pair + column;
      vec3 slopes = latents[column].yzw;
      values[index] = vec4(latents[column].x, slopes * shape.filtered.xyz);
      if (pixelFilter > 0.0) gains[index / 3][index % 3] = exp(-0.5 * phaseVariance(shape, centre, slopes));
    }
  }
#elif defined(SPHERICAL)
  values[0] = vec4(sphericalColour(primitive, normalize(fromEye)), 0.0);
#elif defined(SELECTION)
  values[0] = vec4(entry >> 31);
#elif defined(PRIMITIVES)
  values[0] = vec4(vec3(uint(primitive) * COLOUR_STEPS) / 4294967296.0, 0.0);
#else
  values[0] = vec4(normalOf(shape), 0.0);
#endif
}
