// A jump between the two ways in which a set of scales can hold a few large variances among small ones.
//
// The parent lies near the large ones and a is small, or it lies below the noise and b is small. The move
// swaps a with b, and reflects the parent in the midpoint. docs/sampler.md derives it.
#pragma once

#include "scale_set.hpp"

namespace grasp {

// One lane of a law's Laplace approximation, as the law of parent + x.
class LaplaceAbout {
 public:
  LaplaceAbout(const AsymmetricLaplace& laplace, int lane, double parent)
      : centre_(parent + laplace.centre[lane]),
        left_(laplace.left[lane]),
        right_(laplace.right[lane]),
        log_width_(std::log(left_ + right_)),
        log_left_(std::log(left_) - log_width_),
        log_right_(std::log(right_) - log_width_) {}

  double log_density(double x) const { return fall(x) - log_width_; }
  double log_below(double x) const {
    return x < centre_ ? log_left_ + fall(x) : std::log1p(-std::exp(log_right_ + fall(x)));
  }
  double quantile(double log_below) const {
    if (log_below < log_left_) return centre_ + left_ * (log_below - log_left_);
    return centre_ - right_ * (std::log(-std::expm1(log_below)) - log_right_);
  }

 private:
  double fall(double x) const { return (x - centre_) / (x < centre_ ? left_ : -right_); }

  double centre_, left_, right_, log_width_, log_left_, log_right_;
};

class Mirror {
 public:
  // Below this largest log SNR the joint moves cross between the two. The move holds the largest.
  static bool applies(const ScaleSet& set) {
    constexpr double kApart = 8;
    return set.law.kind == Law::kBetaPrime && set.parent_moves && set.priors[0].learned &&
           set.priors[1].learned && set.log_snr(largest(set)) > kApart;
  }

  // Says whether the set moved. Lane 0 holds the set as it stands, and the others the proposal.
  template <class Likelihood>
  bool run(Random& random, ScaleSet& set, Likelihood& likelihood) {
    const Lanes u = random.symmetric();
    const double threshold = kThreshold + u[0], floor = kFloor + kFloorWidth * u[1];
    const int top = largest(set);
    const double mirrored = set.x[top] + floor - set.offset[top];
    auto pair = [](double now, double then) { return Lanes{now, then, then, then}; };
    const Lanes log_a = pair(set.log_shapes[0], set.log_shapes[1]);
    const Lanes log_b = pair(set.log_shapes[1], set.log_shapes[0]);
    const Lanes a = exp(log_a), b = exp(log_b), parent = pair(set.parent, mirrored);
    const AsymmetricLaplace laplace = set.law.approximation(a, b);
    const LaplaceAbout from(laplace, 0, set.parent), to(laplace, 1, mirrored);

    // A variance under the threshold keeps its quantile among those under it, and the others are held.
    workspace_.resize(2 * size_t(set.size));
    Lanes *x = workspace_.data(), *log_snr = x + set.size;
    double log_jacobian = 0;
    for (int i = 0; i < set.size; ++i) {
      const double before = set.parent + set.x[i], cut = threshold - set.offset[i];
      double after = before;
      if (before < cut) {
        const double growth = to.log_below(cut) - from.log_below(cut);
        after = to.quantile(from.log_below(before) + growth);
        if (!(after < cut)) return false;
        log_jacobian += growth + from.log_density(before) - to.log_density(after);
      }
      x[i] = pair(set.x[i], after - mirrored), log_snr[i] = set.offset[i] + pair(before, after);
    }
    const Lanes target = set.log_prior(log_a, a, log_b, b, parent, x) + likelihood(log_snr, parent);
    if (!(random.log_uniform()[0] < target[1] - target[0] + log_jacobian && target[1] < kInfinity))
      return false;
    std::swap(set.log_shapes[0], set.log_shapes[1]), set.parent = mirrored;
    for (int i = 0; i < set.size; ++i) set.x[i] = x[i][1];
    return true;
  }

 private:
  // As log SNR: where the data begin to tell, and where a parent below the noise lies.
  static constexpr double kThreshold = 1, kFloor = -3, kFloorWidth = 3;

  static int largest(const ScaleSet& set) {
    int found = 0;
    for (int i = 1; i < set.size; ++i) found = set.log_snr(i) > set.log_snr(found) ? i : found;
    return found;
  }

  std::vector<Lanes> workspace_;
};

}  // namespace grasp
