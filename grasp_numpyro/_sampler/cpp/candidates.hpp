// A new value for one log variance, by multiple-try Metropolis with three independent candidates
// (Liu, Liang and Wong, 2000).
#pragma once

#include "laws.hpp"

namespace grasp {

class Candidates {
 public:
  Lanes values;  // lane 0 holds the current value

  // They come from the prior's Laplace approximation, or from the values at which the data can tell the
  // variance from zero. The log SNR is `rest` + x.
  GRASP_INLINE Candidates(Random& random, const ScalePrior& prior, double x, Lanes rest) {
    const auto& [centre, left, right] = prior.approximation;
    const Lanes visible = kVisibleCentre - rest;
    Lanes kind = random.uniform(), side = random.uniform(), length = random.log_uniform();
    Lanes from_prior = centre + length * (side * (left + right) < left ? left : -right);
    values = kind < kPriorShare ? from_prior : visible + kVisibleWidth * (side < 0.5 ? length : -length);
    values[0] = x;
    Lanes of_prior = -abs(values - centre) / (values < centre ? left : right);
    Lanes of_data = -abs(values - visible) * (1 / kVisibleWidth), gap = decay(of_prior - of_data);
    Lanes prior_height = kPriorShare / (left + right),
          data_height = all((1 - kPriorShare) / (2 * kVisibleWidth));
    height_ = of_prior > of_data ? prior_height + gap * data_height : gap * prior_height + data_height;
    score_ = prior.log_kernel(values) - max(of_prior, of_data);
  }

  // The lane chosen, for the likelihood factor · e^log_likelihood. A NaN is neither entered nor left.
  GRASP_INLINE int choose(Random& random, Lanes log_likelihood, Lanes factor = all(1)) const {
    Lanes score = score_ + log_likelihood;
    if (std::isnan(score[0])) return 0;
    Mask allowed = score == score;
    score = allowed ? score : all(-kInfinity);
    double best = std::max(std::max(score[0], score[1]), std::max(score[2], score[3]));
    Lanes weight = where(allowed, exp(score - best) * factor / height_), u = random.uniform();
    double others = weight[1] + weight[2] + weight[3], point = u[0] * others;
    int pick = 1 + (point > weight[1]) + (point > weight[1] + weight[2]);
    weight[pick] = 0;
    return u[1] * sum(weight) < others ? pick : 0;
  }

 private:
  static constexpr double kPriorShare = 0.6, kVisibleCentre = 3, kVisibleWidth = 1.5;
  Lanes score_, height_;  // prior / proposal is e^score / height
};

}  // namespace grasp
