// Reading a primitive's record. web/records.py has the layout.

uniform highp usampler2DArray records;
uniform int rowsPerLayer;
uniform float logitStep;
uniform float logStep;
uniform float unitStep;
uniform float latentStep;

uvec4 recordTexel(int primitive, int texel) {
  int index = primitive * RECORD_TEXELS + texel;
  int row = index / ROW_LENGTH;
  return texelFetch(records, ivec3(index % ROW_LENGTH, row % rowsPerLayer, row / rowsPerLayer), 0);
}

// Returns the four zigzag-coded integers in two words.
vec4 integersIn(uvec2 words) {
  ivec4 codes = ivec4((words.xxyy >> uvec4(0, 16, 0, 16)) & 0xffffu);
  return vec4((codes >> 1) ^ -(codes & 1));
}

// Returns two latents as columns. Each is its value at the primitive's centre, and then its three slopes.
mat2x4 latentPair(int primitive, int pair) {
  uvec4 words = recordTexel(primitive, 2 + pair);
  return mat2x4(integersIn(words.xy), integersIn(words.zw)) * latentStep;
}
