// The columns of a design that is kept as int8 or float32, with their arithmetic in float64.
#pragma once

#include "arguments.hpp"
#include "lanes.hpp"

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

  void write(int j, double* to) const {
    const double weight = -1;
    std::fill_n(to, length_, 0), subtract<1>(to, &j, &weight);
  }

  // Column j's product with values that are orthogonal to the basis.
  double dot(int j, const double* values) const {
    return whole_ ? dot(whole_, j, values) : dot(single_, j, values);
  }

  // Take some columns, each times its weight, from `values`.
  template <int columns>
  void subtract(double* values, const int* at, const double* weights) const {
    whole_ ? subtract<columns>(whole_, values, at, weights) : subtract<columns>(single_, values, at, weights);
  }

 private:
  template <class T>
  double dot(const T* matrix, int j, const double* values) const {
    const T* from = matrix + size_t(j) * length_;
    const double centre = centre_[j];
    Lanes sums[4] = {};
    int i = 0;
    for (; i + 4 * kLanes <= length_;) {
      for (int k = 0; k < 4; ++k, i += kLanes)
        sums[k] += (load(from + i) - centre) * (load(weight_ + i) * load(values + i));
    }
    double total = sum((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; i < length_; ++i) total += (from[i] - centre) * weight_[i] * values[i];
    return factor_[j] * total;
  }

  template <int columns, class T>
  void subtract(const T* matrix, double* values, const int* at, const double* weights) const {
    const T* from[columns];
    double centres[columns], factors[columns];
    for (int k = 0; k < columns; ++k) {
      from[k] = matrix + size_t(at[k]) * length_, centres[k] = centre_[at[k]],
      factors[k] = weights[k] * factor_[at[k]];
    }
    auto along = [&](int vector) {
      double total = 0;
      for (int k = 0; k < columns; ++k) total += weights[k] * along_[size_t(at[k]) * depth_ + vector];
      return total;
    };
    // Nearly every model has an intercept, so this pass deals with one vector of the basis too.
    const double first = depth_ ? along(0) : 0, *basis = depth_ ? basis_ : weight_, *weight = weight_;
    const int length = length_;
    int i = 0;
    for (; i + kLanes <= length; i += kLanes) {
      Lanes total{};
      for (int k = 0; k < columns; ++k) total += factors[k] * (load(from[k] + i) - centres[k]);
      store(values + i, load(values + i) - (total * load(weight + i) - first * load(basis + i)));
    }
    for (; i < length; ++i) {
      double total = 0;
      for (int k = 0; k < columns; ++k) total += factors[k] * (from[k][i] - centres[k]);
      values[i] -= total * weight[i] - first * basis[i];
    }
    for (int vector = 1; vector < depth_; ++vector) {
      const double back = along(vector);
      basis += length;
      for (i = 0; i < length; ++i) values[i] += back * basis[i];
    }
  }

  const int length_, depth_;
  const double *const centre_, *const factor_, *const weight_, *const basis_, *const along_;
  const int8_t* whole_ = nullptr;
  const float* single_ = nullptr;
};

}  // namespace grasp
