// The paper's gamma-proposal step for the shapes, four sets at a time. `_sampler/shapes.py` has the method.
#pragma once

#include "hierarchy.hpp"

namespace grasp {

// a (ψ(a + b) − ψ(a)) to three digits: enough to place a proposal, and never part of a target.
GRASP_INLINE Lanes rough_digamma_gap(Lanes a, Lanes b) {
  Lanes near = a + 1.5, far = near + b, both = near * far;
  Lanes series = log1p(b / near) - b * (near + far) / (24 * both * both);
  return b / (a + b) + a * (b / ((a + 1) * (a + b + 1)) + series);
}

// How far the search for a mode stays inside a hyperprior's support.
constexpr double kMargin = 1e-9;

// The law of t = log(shape), given the other shape and `count` scales whose statistic sums to `total`.
struct ShapeTarget {
  Law law;
  const Hyperprior& prior;
  int which;  // 0 for a, and 1 for b
  Lanes other, count, total;

  Lanes log_likelihood(Lanes t) const {
    Lanes own = exp(t);
    return -count * law.log_normaliser(which ? other : own, which ? own : other) - total * own;
  }
  Lanes log_density(Lanes t) const { return prior.log_density(t) + log_likelihood(t); }

  // Positive numbers whose difference is about the slope.
  struct Slope {
    Lanes rise, fall;
  };
  GRASP_INLINE Slope slope(Lanes t) const {
    const Slope first = prior_slope(t), second = likelihood_slope(t);
    return {first.rise + second.rise, first.fall + second.fall};
  }

 private:
  GRASP_INLINE Slope prior_slope(Lanes t) const {
    if (prior.other.exists()) return by_differences(t, [&](Lanes at) { return prior.other(at); });
    return {2 * prior.root / (1 + exp(2 * prior.standard(t))), all(prior.root)};
  }

  GRASP_INLINE Slope likelihood_slope(Lanes t) const {
    if (law.kind == Law::kExpressions) return by_differences(t, [&](Lanes at) { return log_likelihood(at); });
    Lanes own = exp(t);
    if (law.kind == Law::kBetaPrime) return {count * rough_digamma_gap(own, other), total * own};
    return {count + own * (0.5772 * count + max(-total, 0)),
            own * (count * rough_digamma_gap(all(1), own) + max(total, 0))};
  }

  template <class Function>
  Slope by_differences(Lanes t, Function function) const {
    const Lanes left = max(t - 1e-4, prior.low + kMargin), right = min(t + 1e-4, prior.high - kMargin);
    const Lanes slope = (function(right) - function(left)) / (right - left);
    return {max(slope, 0) + 1, max(-slope, 0) + 1};
  }
};

// e^(t − mode) ~ Gamma(shape, rate), mixed with Cauchy(mode, width) on t. It ignores the current shape.
class GammaProposal {
 public:
  explicit GammaProposal(const ShapeTarget& target) {
    Lanes curvature = max(find_mode(target), 0.5);
    width_ = sqrt(2 / curvature);
    Lanes left = target.log_density(mode_ - width_), centre = target.log_density(mode_);
    Lanes right = target.log_density(mode_ + width_), grow = exp(width_) - 1;
    Lanes rate = (2 * centre - left - right) * (1 + grow) / (grow * grow);
    Lanes shape = (right - centre + rate * grow) / width_;
    Mask fitted = (rate > 0) & (shape > 0) & is_finite(shape);
    shape_ = fitted ? shape : curvature, rate_ = fitted ? rate : curvature;
    log_rate_ = log(rate_), log_normaliser_ = log_gamma(shape_);
  }

  Lanes sample(Random& random) const {
    Lanes gamma = random.log_gamma(shape_) - log_rate_, cauchy = width_ * random.cauchy();
    return mode_ + (random.uniform() < kCauchyShare ? cauchy : gamma);
  }

  Lanes log_density(Lanes t) const {
    Lanes u = t - mode_, gamma = shape_ * (log_rate_ + u) - rate_ * exp(u) - log_normaliser_;
    return log((1 - kCauchyShare) * exp(gamma) + kCauchyShare * width_ / (kPi * (width_ * width_ + u * u)));
  }

 private:
  static constexpr double kCauchyShare = 0.05, kSearchRange = 60, kNudge = 1e-7;

  // Newton steps on log(rise/fall) inside a shrinking bracket. Gives the curvature at the mode.
  Lanes find_mode(const ShapeTarget& target) {
    Lanes low = all(std::max(-kSearchRange, target.prior.low) + kMargin), curvature{};
    Lanes high = all(std::min(kSearchRange, target.prior.high) - kMargin);
    Lanes excess = target.count * target.other - 1;
    mode_ = min(max(where((excess > 0) & (target.total > 0), log(excess / target.total)), low), high);
    Mask open = ~Mask{};
    for (int step = 0; step < 50 && any(open); ++step) {
      auto [rise, fall] = target.slope(mode_);
      auto [next_rise, next_fall] = target.slope(mode_ + kNudge);
      Lanes f = log(rise / fall), df = (next_rise / rise - next_fall / fall) / kNudge;
      low = f > 0 ? mode_ : low, high = f > 0 ? high : mode_;
      Lanes newton = mode_ + min(max(-f / df, -8), 8);
      Mask settled = (abs(rise - fall) < 0.3 * sqrt(-df * fall)) & (abs(f) < 0.1);
      Lanes next = ((newton > low) & (newton < high)) ? newton : settled ? mode_ : (low + high) / 2;
      // Against an end of the support the slope does not vanish, and it sets the width.
      curvature =
          open ? where(df < 0, -df * fall) + where(~settled, (rise - fall) * (rise - fall)) : curvature;
      mode_ = open ? next : mode_;
      open &= ~settled & (high - low > 1e-8);
    }
    return curvature;
  }

  Lanes mode_, width_, shape_, rate_, log_rate_, log_normaliser_;
};

// The sum and the number of the steps' acceptance probabilities.
struct Acceptance {
  double total = 0, steps = 0;
};

// Update a and then b for each set of a level. Set s has size_of(s) scales, at positions member(s, i).
template <class SizeOf, class Member>
void update_shapes(Random& random, Level& level, SizeOf size_of, Member member, Acceptance& report) {
  for (int first = 0; first < level.sets && level.learns_shapes(); first += kLanes) {
    int end = std::min(first + kLanes, level.sets);
    Lanes count = gather(first, end, size_of), totals[2] = {};
    for (int set = first; set < end; ++set) {
      for (int i = 0, size = size_of(set); i < size; i += kLanes) {
        Lanes x = gather(i, size, [&](int k) { return level.x[member(set, k)]; });
        Statistics each = level.law.statistics(1, [&](int) { return x; });
        Mask real = Lanes{0, 1, 2, 3} < double(size - i);
        totals[0][set - first] += sum(where(real, each.below));
        totals[1][set - first] += sum(where(real, each.above));
      }
    }
    for (int which : {0, 1}) {
      if (!level.priors[which].learned) continue;
      double* own = &level.log_shape(which, 0);
      Lanes other = exp(load(&level.log_shape(1 - which, 0), first, end)), old = load(own, first, end);
      Lanes total =
          Lanes{0, 1, 2, 3} < double(end - first) ? totals[which] : all(totals[which][end - first - 1]);
      ShapeTarget target{level.law, level.priors[which], which, other, count, total};
      GammaProposal proposal(target);
      auto weight = [&](Lanes t) { return target.log_density(t) - proposal.log_density(t); };
      Lanes proposed = proposal.sample(random), gain = weight(proposed);
      // The Cauchy reaches shapes beyond floating point, where the target is NaN and has no mass.
      Lanes chance = where(is_finite(gain), exp(min(gain - weight(old), 0)));
      store(own, first, end, random.uniform() < chance ? proposed : old);
      for (int lane = 0; lane < end - first; ++lane) report.total += chance[lane], ++report.steps;
    }
  }
}

inline void update_shapes(Random& random, Hierarchy& h, Acceptance& report) {
  const Grouping& groups = *h.groups;
  const int cell = groups.first_cell();
  update_shapes(
      random, h.local, [&](int set) { return groups.size_of(cell + set); },
      [&](int set, int i) { return groups.parts_of(cell + set)[i]; }, report);
  update_shapes(
      random, h.group, [&](int) { return h.group.size / h.group.sets; },
      [&](int set, int i) { return set + i; }, report);
}

}  // namespace grasp
