// Metropolis moves that change a set's shapes, scales and parent together. docs/sampler.md derives them.
//
// Each takes a symmetric step in the log shapes and the parent, and maps the scales so that they stay
// typical. The opposite step undoes the map, so the ratio is that of the targets times the map's Jacobian.
// The lanes try the next four steps at once, each as if those before it were rejected.
#pragma once

#include "candidates.hpp"
#include "scale_set.hpp"
#include "schedule.hpp"

namespace grasp {

// The random choices of four moves.
struct Step {
  Lanes a, b, parent, keep_centre, keep_largest, threshold;
  Mask keep_quantiles;

  GRASP_INLINE Step(Random& random, const ScaleSet& set, const JointMoves& moves, bool first_stays) {
    Bits kind = ((random.bits() >> 32) * uint64_t(moves.kinds)) >> 32;
    auto field = [&](const auto* values) {
      return gather(0, kLanes, [&](int k) { return values[kind[k]]; });
    };
    // Sizes run from what the scales pin down to what the hyperprior allows.
    constexpr double kLargest = 4.5;
    const double least = kLargest / std::sqrt(set.size + 4.0), follows = set.parent_moves;
    Lanes u = random.uniform(), size = least + (kLargest - least) * u * u;
    if (first_stays) size[0] = 0;
    a = double(set.priors[0].learned) * field(moves.a_step) * size * random.symmetric();
    b = double(set.priors[1].learned) * field(moves.b_step) * size * random.symmetric();
    Lanes for_parent = follows * size * random.symmetric();
    parent = field(moves.parent_step) * for_parent;
    keep_centre = follows * field(moves.keep_centre), keep_largest = follows * field(moves.keep_largest);
    threshold = field(moves.threshold) + 2 * random.symmetric();
    keep_quantiles = (field(moves.keep_quantiles) > 0) | (all(set.law.kind) == double(Law::kNone));
    // With the shapes held, the quantile map moves nothing unless the parent steps.
    if (!set.priors[0].learned && !set.priors[1].learned) parent = keep_quantiles ? for_parent / 2 : parent;
  }
};

class JointMover {
 public:
  // `likelihood` takes the members' log SNR and the parent. Where it is NaN the moves neither enter nor
  // leave. The whole is reversible. Says whether the set moved.
  template <class Likelihood>
  bool run(Random& random, ScaleSet& set, const JointMoves& moves, Likelihood& likelihood) {
    const int steps = moves.steps;
    if (!set.can_move() || !steps) return false;
    reserve(set.size);
    Lanes *x = workspace_.get(), *log_snr = x + set.size;
    take(ScalePrior(set.law, set.log_shapes[0], set.log_shapes[1]).approximation, 0);
    find_tail_masses(set);
    double current = 0;
    bool moved = false;
    // Step −1 stays put, and so finds the target's present value.
    for (int done = -1; done < steps;) {
      Step step(random, set, moves, done < 0);
      Lanes log_a = set.log_shapes[0] + step.a, log_b = set.log_shapes[1] + step.b;
      Lanes a = exp(log_a), b = exp(log_b);
      AsymmetricLaplace laplace = set.law.approximation(a, b);
      Mapped mapped = map(set, step, laplace, x, log_snr);
      const Lanes parent = mapped.parent;

      const Lanes target = set.log_prior(log_a, a, log_b, b, parent, x) + likelihood(log_snr, parent);
      if (done < 0) current = target[0];

      Lanes number = double(done) + Lanes{0, 1, 2, 3};
      Mask accept = (random.log_uniform() < target - current + mapped.log_jacobian) & (target < kInfinity);
      accept &= (number >= 0) & (number < double(steps));
      if (!any(accept)) {
        done += kLanes;
        continue;
      }
      // The number of steps must not depend on what is accepted, so the lanes after this one do not count.
      const int lane = __builtin_ctz((accept[0] & 1) | (accept[1] & 2) | (accept[2] & 4) | 8);
      done += lane + 1, moved = true, current = target[lane];
      set.log_shapes[0] = log_a[lane], set.log_shapes[1] = log_b[lane], set.parent = parent[lane];
      for (int i = 0; i < set.size; ++i) set.x[i] = x[i][lane];
      if (done >= steps) break;
      take(laplace, lane);
      // The quantile map leaves the tail masses as they were.
      if (step.keep_quantiles[lane])
        log_laplace_ = mapped.log_laplace[lane], largest_ = mapped.largest[lane];
      else
        find_tail_masses(set);
    }
    return moved;
  }

  // Choose a group's δ among candidates, which may switch the group on or off. Says whether it moved.
  template <class Likelihood>
  bool choose_parent(Random& random, ScaleSet& set, Likelihood& likelihood) {
    if (!set.parent_moves || !set.under_group) return false;
    reserve(set.size);
    double rest = -kInfinity, old = set.parent;
    for (int i = 0; i < set.size; ++i) rest = std::max(rest, set.offset[i] + set.x[i]);
    Candidates candidates(random, set.group_prior, old, all(rest));
    for (int i = 0; i < set.size; ++i) workspace_[i] = set.offset[i] + set.x[i] + candidates.values;
    set.parent =
        candidates.values[candidates.choose(random, likelihood(workspace_.get(), candidates.values))];
    return set.parent != old;
  }

  // The same, but each candidate has shapes and λ of its own from the prior, whose density so cancels.
  template <class Likelihood>
  bool choose_anew(Random& random, ScaleSet& set, Likelihood& likelihood) {
    if (!set.parent_moves || !set.can_redraw()) return false;
    reserve(set.size);
    Lanes *x = workspace_.get(), *log_snr = x + set.size, rest = all(-kInfinity), log_shapes[2];
    for (int which : {0, 1}) log_shapes[which] = set.draw_log_shape(random, which);
    const Lanes a = exp(log_shapes[0]), b = exp(log_shapes[1]);
    for (int i = 0; i < set.size; ++i) {
      x[i] = set.law.draw(random, a, b), x[i][0] = set.x[i];
      rest = max(rest, set.offset[i] + x[i]);
    }
    Candidates candidates(random, set.group_prior, set.parent, rest);
    for (int i = 0; i < set.size; ++i) log_snr[i] = set.offset[i] + x[i] + candidates.values;
    const int lane = candidates.choose(random, likelihood(log_snr, candidates.values));
    if (!lane) return false;
    set.parent = candidates.values[lane];
    for (int which : {0, 1}) set.log_shapes[which] = log_shapes[which][lane];
    for (int i = 0; i < set.size; ++i) set.x[i] = x[i][lane];
    return true;
  }

 private:
  void reserve(int size) {
    if (size <= capacity_) return;
    capacity_ = padded(size);
    workspace_ = scratch<Lanes>(2 * size_t(capacity_)), log_masses_ = scratch<double>(2 * size_t(capacity_));
  }

  GRASP_INLINE void take(const AsymmetricLaplace& laplace, int lane) {
    centre_ = laplace.centre[lane], left_ = laplace.left[lane], right_ = laplace.right[lane];
  }

  // The logs of the masses below and above each scale, under the Laplace approximation.
  void find_tail_masses(const ScaleSet& set) {
    const Lanes logs = log(Lanes{left_, right_, left_ + right_, 1});
    const double log_left = logs[0] - logs[2], log_right = logs[1] - logs[2];
    Lanes falls{}, largest = all(-kInfinity);
    for (int i = 0; i < set.size; i += kLanes) {
      Lanes x = load(set.x.data(), i, set.size), distance = x - centre_;
      Mask on_left = distance < 0;
      Lanes fall = distance * (on_left ? all(1 / left_) : all(-1 / right_));
      Lanes tail = fall + (on_left ? all(log_left) : all(log_right)), rest = log1p(-decay(tail));
      store(log_masses_.get() + i, on_left ? tail : rest),
          store(log_masses_.get() + capacity_ + i, on_left ? rest : tail);
      falls += where(Lanes{0, 1, 2, 3} < double(set.size - i), fall), largest = max(largest, x);
    }
    log_laplace_ = sum(falls) - set.size * logs[2];
    largest_ = std::max(std::max(largest[0], largest[1]), std::max(largest[2], largest[3]));
  }

  struct Mapped {
    Lanes parent, log_jacobian;
    Lanes log_laplace, largest;  // under the quantile map
  };

  // Gives the new scales and their log SNR too.
  GRASP_INLINE Mapped map(const ScaleSet& set, const Step& step, const AsymmetricLaplace& to, Lanes* x,
                          Lanes* log_snr) const {
    const int size = set.size;
    const double narrow = std::min(left_, right_), *below = log_masses_.get(), *above = below + capacity_;
    Lanes new_narrow = min(to.left, to.right);
    Lanes parent = set.parent - step.keep_centre * (to.centre - centre_);
    parent += step.parent * sqrt(narrow * new_narrow);

    // The quantile map keeps each scale at its quantile of the Laplace approximation.
    Lanes log_width = log_in_range(to.left + to.right);
    Lanes log_left = log_in_range(to.left) - log_width, log_right = log_in_range(to.right) - log_width;
    Lanes log_laplace = -double(size) * log_width, largest = all(-kInfinity);
    for (int i = 0; i < size; ++i) {
      Lanes on_left = min(below[i] - log_left, 0), on_right = min(above[i] - log_right, 0);
      x[i] = to.centre + to.left * on_left - to.right * on_right;
      log_laplace += on_left + on_right, largest = max(largest, x[i]);
    }
    parent -= where(step.keep_quantiles, step.keep_largest * (largest - largest_));

    // The stretch map holds every prior variance above a threshold of log SNR. Under the threshold, a span
    // that reaches past the law's centre stretches to fit, and the rest stretches with the law's left width.
    Lanes threshold = step.threshold - set.offset[0];
    Lanes span = max(threshold - set.parent - centre_, 0) + narrow;
    Lanes middle = (max(threshold - parent - to.centre, 0) + new_narrow) / span, low = to.left * (1 / left_);
    Lanes under_span{}, under_threshold{};
    for (int i = 0; i < size; ++i) {
      Lanes depth = max(step.threshold - set.log_snr(i), 0), in_span = min(depth, span);
      Lanes held = (set.x[i] + set.parent - parent) - in_span * (middle - 1) - (depth - in_span) * (low - 1);
      under_span += where(depth > span, all(1)), under_threshold += where(depth > 0, all(1));
      x[i] = step.keep_quantiles ? x[i] : held;
      log_snr[i] = set.offset[i] + parent + x[i];
    }
    Lanes stretch = under_span * log_in_range(low) + (under_threshold - under_span) * log_in_range(middle);
    return {parent, step.keep_quantiles ? log_laplace_ - log_laplace : stretch, log_laplace, largest};
  }

  std::unique_ptr<Lanes[]> workspace_;
  std::unique_ptr<double[]> log_masses_;
  int capacity_ = 0;
  // Of the set as it stands: its Laplace approximation, the scales' log density under that, and the largest
  // scale.
  double centre_, left_, right_, log_laplace_, largest_;
};

}  // namespace grasp
