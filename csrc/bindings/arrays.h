// Checked access to the arrays that Python passes in.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>

#include <initializer_list>
#include <optional>
#include <stdexcept>
#include <string>
#include <type_traits>

namespace nht::bindings {

namespace nb = nanobind;

// Unconstrained, so that nanobind never hands over a converted copy, and so that our errors can name the argument.
using Array = nb::ndarray<>;
using OptionalArray = std::optional<Array>;

inline void require(bool condition, const std::string& message) {
  if (!condition) throw std::invalid_argument(message);
}

inline int64_t extent(const Array& array, size_t axis, const char* name) {
  if (axis >= array.ndim()) throw std::invalid_argument(std::string(name) + " has too few dimensions");
  return int64_t(array.shape(axis));
}

inline std::string describe(const int64_t* shape, size_t dimensions) {
  std::string text = "[";
  for (size_t i = 0; i < dimensions; ++i) text += (i ? ", " : "") + std::to_string(shape[i]);
  return text + "]";
}

struct Half {
  uint16_t bits;
};

template <class T>
constexpr nb::dlpack::dtype dtype_of() {
  if constexpr (std::is_same_v<T, Half>) {
    return {uint8_t(nb::dlpack::dtype_code::Float), 16, 1};
  } else {
    return nb::dtype<T>();
  }
}

// Checks that arrays are on one device.
struct Device {
  int type;
  int id;

  // The array's data, once its device, element type, shape and layout are known to be right.
  template <class T>
  T* data(const Array& array, const char* name, std::initializer_list<int64_t> shape) const {
    const auto fail = [name](const std::string& reason) { throw std::invalid_argument(name + (" " + reason)); };
    if (array.device_type() != type || array.device_id() != id) fail("is on the wrong device");
    if (array.dtype() != dtype_of<T>()) {
      fail(std::string("must be ") + (std::is_integral_v<T> ? "int" : "float") + std::to_string(8 * sizeof(T)));
    }
    bool fits = array.ndim() == shape.size();
    for (size_t i = 0; fits && i < shape.size(); ++i) fits = int64_t(array.shape(i)) == shape.begin()[i];
    if (!fits) {
      fail("must have shape " + describe(shape.begin(), shape.size()) + ", not " +
           describe(array.shape_ptr(), array.ndim()));
    }
    int64_t stride = 1;
    for (size_t i = shape.size(); i-- > 0 && array.size() > 0; stride *= shape.begin()[i]) {
      if (shape.begin()[i] > 1 && array.stride(i) != stride) fail("must be contiguous");
    }
    return static_cast<T*>(array.data());
  }

  template <class T>
  T* data(const OptionalArray& array, const char* name, std::initializer_list<int64_t> shape) const {
    return array ? data<T>(*array, name, shape) : nullptr;
  }
};

constexpr Device kHost{nb::device::cpu::value, 0};

}  // namespace nht::bindings
