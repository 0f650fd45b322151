// The columns of a design that is kept as int8 or float32, formed in float64 when they are needed.
#pragma once

#include "arguments.hpp"

namespace grasp {

// Column j is weight · (values[j] − centre[j]) · factor[j] − Σ along[j, k] · basis[k].
class NarrowColumns {
 public:
  const int count;

  NarrowColumns(const Arguments& inputs, int length)
      : count(inputs.length<double>("centre")),
        length_(length),
        depth_(inputs.length<double>("basis") / std::max(length, 1)),
        centre_(inputs.array<const double>("centre").data),
        factor_(inputs.array<const double>("factor", count).data),
        weight_(inputs.array<const double>("weight", length).data),
        basis_(inputs.array<const double>("basis", size_t(depth_) * length).data),
        along_(inputs.array<const double>("along", size_t(depth_) * count).data) {
    if (inputs.holds<int8_t>("values")) {
      whole_ = inputs.array<const int8_t>("values", size_t(count) * length).data;
    } else {
      single_ = inputs.array<const float>("values", size_t(count) * length).data;
    }
  }

  void write(int j, double* to) const { whole_ ? write(whole_, j, to) : write(single_, j, to); }

 private:
  template <class T>
  void write(const T* values, int j, double* __restrict to) const {
    const T* from = values + size_t(j) * length_;
    const double centre = centre_[j], factor = factor_[j], *along = along_ + size_t(j) * depth_;
    // Nearly every model has an intercept, so the first pass takes out one vector of the basis.
    const double first = depth_ ? along[0] : 0, *basis = depth_ ? basis_ : weight_;
    for (int i = 0; i < length_; ++i) to[i] = (from[i] - centre) * factor * weight_[i] - first * basis[i];
    for (int k = 1; k < depth_; ++k) {
      basis += length_;
      for (int i = 0; i < length_; ++i) to[i] -= along[k] * basis[i];
    }
  }

  const int length_, depth_;
  const double *const centre_, *const factor_, *const weight_, *const basis_, *const along_;
  const int8_t* whole_ = nullptr;
  const float* single_ = nullptr;
};

}  // namespace grasp
