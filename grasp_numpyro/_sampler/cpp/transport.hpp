// Metropolis moves that change a family's shapes, scales and parent together.
//
// Each takes a symmetric step in the log shapes and the parent, and maps the scales so that they stay
// typical. The opposite step undoes the map, so the ratio is that of the targets times the map's Jacobian.
// The lanes try the next four steps at once, each as if those before it were rejected.
#pragma once

#include "family.hpp"

namespace grasp {

// A kind of move. `_updates/schedule.py` describes the fields.
struct Kind {
  double a, b, near, far, absorb, anchor, carry, floor;
};

// So many steps, each of a kind drawn with equal chances.
struct Moves {
  int steps, count;
  const Kind* kinds;
};

// The random choices of four moves.
struct Step {
  Lanes a, b, near, far, absorb, anchor, floor;
  Mask carry;

  GRASP_INLINE Step(Random& random, const Family& family, const Moves& moves, bool first_stays) {
    Bits pick = ((random.bits() >> 32) * uint64_t(moves.count)) >> 32;
    const Kind* rows[] = {moves.kinds + pick[0], moves.kinds + pick[1], moves.kinds + pick[2],
                          moves.kinds + pick[3]};
    auto field = [&](double Kind::* name) {
      return Lanes{rows[0]->*name, rows[1]->*name, rows[2]->*name, rows[3]->*name};
    };
    // Sizes run from what the scales pin down to what the hyperprior allows.
    constexpr double kLargest = 4.5;
    const double least = kLargest / std::sqrt(family.size + 4.0), follows = family.parent_width > 0;
    Lanes u = random.uniform(), size = least + (kLargest - least) * u * u;
    if (first_stays) size[0] = 0;
    a = double(family.priors[0].free) * field(&Kind::a) * size * random.symmetric();
    b = double(family.priors[1].free) * field(&Kind::b) * size * random.symmetric();
    Lanes for_parent = follows * size * random.symmetric();
    near = field(&Kind::near) * for_parent, far = field(&Kind::far) * for_parent * family.parent_width;
    absorb = follows * field(&Kind::absorb), anchor = follows * field(&Kind::anchor);
    floor = field(&Kind::floor) + 2 * random.symmetric();
    carry = (field(&Kind::carry) > 0) | (all(family.law.kind) == double(Law::kNone));
    // With the shapes held, only the parent is left to carry the scales anywhere.
    if (!family.priors[0].free && !family.priors[1].free) near = carry ? for_parent / 2 : near;
  }
};

class Transport {
 public:
  // `likelihood` takes the members' loudnesses. Where it is NaN the moves neither enter nor leave.
  // The whole is reversible. Says whether the family moved.
  template <class Likelihood>
  bool run(Random& random, Family& family, const Moves& moves, Likelihood& likelihood) {
    const int steps = moves.steps;
    if (!family.size || !steps) return false;
    reserve(family.size);
    Lanes *x = room_.get(), *loudness = x + family.size;
    take(ScalePrior(family.law, family.log_shapes[0], family.log_shapes[1]).outline, 0);
    find_places(family);
    double current = 0;
    bool moved = false;
    // Step −1 stays put, and so finds the target's present value.
    for (int done = -1; done < steps;) {
      Step step(random, family, moves, done < 0);
      Lanes log_a = family.log_shapes[0] + step.a, log_b = family.log_shapes[1] + step.b;
      Lanes a = exp(log_a), b = exp(log_b);
      Outline outline = family.law.outline(a, b);
      Mapped mapped = map(family, step, outline, x, loudness);
      const Lanes parent = mapped.parent;

      Lanes target = family.parent_log_prior(parent) - double(family.size) * family.law.log_normaliser(a, b);
      target += log_density(family.priors, log_a, a, log_b, b);
      target += family.law.statistics(family.size, [&](int i) { return x[i]; }).log_kernel(a, b);
      target += likelihood(loudness);
      if (done < 0) current = target[0];

      Lanes number = double(done) + Lanes{0, 1, 2, 3};
      Mask accept = (random.log_uniform() < target - current + mapped.log_jacobian) & (target < kInfinity);
      accept &= (number >= 0) & (number < double(steps));
      if (!any(accept)) {
        done += kLanes;
        continue;
      }
      // The number of steps must not depend on the verdicts, so the lanes after this one do not count.
      const int lane = __builtin_ctz((accept[0] & 1) | (accept[1] & 2) | (accept[2] & 4) | 8);
      done += lane + 1, moved = true, current = target[lane];
      family.log_shapes[0] = log_a[lane], family.log_shapes[1] = log_b[lane], family.parent = parent[lane];
      for (int i = 0; i < family.size; ++i) family.x[i] = x[i][lane];
      if (done >= steps) break;
      take(outline, lane);
      // Carried scales are in the places where they were.
      if (step.carry[lane])
        log_outline_ = mapped.log_outline[lane], top_ = mapped.top[lane];
      else
        find_places(family);
    }
    return moved;
  }

  // Choose a group's δ afresh, which may switch the group on or off. Says whether it moved.
  template <class Likelihood>
  bool jump(Random& random, Family& family, Likelihood& likelihood) {
    if (!family.size || !family.under_group) return false;
    reserve(family.size);
    double rest = -kInfinity, old = family.parent;
    for (int i = 0; i < family.size; ++i) rest = std::max(rest, family.offset[i] + family.x[i]);
    Candidates candidates(random, family.group_prior, old, rest);
    for (int i = 0; i < family.size; ++i) room_[i] = family.offset[i] + family.x[i] + candidates.values;
    family.parent = candidates.choose(random, likelihood(room_.get()));
    return family.parent != old;
  }

 private:
  void reserve(int size) {
    if (size <= capacity_) return;
    capacity_ = padded(size);
    room_ = scratch<Lanes>(2 * size_t(capacity_)), places_ = scratch<double>(2 * size_t(capacity_));
  }

  GRASP_INLINE void take(const Outline& outline, int lane) {
    centre_ = outline.centre[lane], left_ = outline.left[lane], right_ = outline.right[lane];
  }

  // Each scale's place under the outline: the logs of the masses below and above it.
  void find_places(const Family& family) {
    const Lanes logs = log(Lanes{left_, right_, left_ + right_, 1});
    const double log_left = logs[0] - logs[2], log_right = logs[1] - logs[2];
    Lanes falls{}, top = all(-kInfinity);
    for (int i = 0; i < family.size; i += kLanes) {
      Lanes x = load(family.x.data(), i, family.size), distance = x - centre_;
      Mask on_left = distance < 0;
      Lanes fall = distance * (on_left ? all(1 / left_) : all(-1 / right_));
      Lanes tail = fall + (on_left ? all(log_left) : all(log_right)), rest = log1p(-decay(tail));
      store(places_.get() + i, on_left ? tail : rest),
          store(places_.get() + capacity_ + i, on_left ? rest : tail);
      falls += where(Lanes{0, 1, 2, 3} < double(family.size - i), fall), top = max(top, x);
    }
    log_outline_ = sum(falls) - family.size * logs[2];
    top_ = std::max(std::max(top[0], top[1]), std::max(top[2], top[3]));
  }

  struct Mapped {
    Lanes parent, log_jacobian;
    Lanes log_outline, top;  // of the carried scales
  };

  // Gives the new scales and loudnesses too.
  GRASP_INLINE Mapped map(const Family& family, const Step& step, const Outline& to, Lanes* x,
                          Lanes* loudness) const {
    const int size = family.size;
    const double narrow = std::min(left_, right_), *below = places_.get(), *above = below + capacity_;
    Lanes new_narrow = min(to.left, to.right);
    Lanes parent = family.parent - step.absorb * (to.centre - centre_);
    parent += step.near * sqrt(narrow * new_narrow) + step.far;

    // Carrying keeps each scale at its quantile of the outline.
    Lanes log_width = log_in_range(to.left + to.right);
    Lanes log_left = log_in_range(to.left) - log_width, log_right = log_in_range(to.right) - log_width;
    Lanes log_outline = -double(size) * log_width, top = all(-kInfinity);
    for (int i = 0; i < size; ++i) {
      Lanes on_left = min(below[i] - log_left, 0), on_right = min(above[i] - log_right, 0);
      x[i] = to.centre + to.left * on_left - to.right * on_right;
      log_outline += on_left + on_right, top = max(top, x[i]);
    }
    parent -= where(step.carry, step.anchor * (top - top_));

    // Otherwise every prior variance above a floor of loudness is held. Under the floor, a span that reaches
    // past the law's centre stretches to fit, and the rest stretches with the law's left width.
    Lanes floor = step.floor - family.offset[0];
    Lanes span = max(floor - family.parent - centre_, 0) + narrow;
    Lanes middle = (max(floor - parent - to.centre, 0) + new_narrow) / span, low = to.left * (1 / left_);
    Lanes under_span{}, under_floor{};
    for (int i = 0; i < size; ++i) {
      Lanes depth = max(step.floor - family.loudness(i), 0), in_span = min(depth, span);
      Lanes held =
          (family.x[i] + family.parent - parent) - in_span * (middle - 1) - (depth - in_span) * (low - 1);
      under_span += where(depth > span, all(1)), under_floor += where(depth > 0, all(1));
      x[i] = step.carry ? x[i] : held;
      loudness[i] = family.offset[i] + parent + x[i];
    }
    Lanes stretch = under_span * log_in_range(low) + (under_floor - under_span) * log_in_range(middle);
    return {parent, step.carry ? log_outline_ - log_outline : stretch, log_outline, top};
  }

  std::unique_ptr<Lanes[]> room_;
  std::unique_ptr<double[]> places_;
  int capacity_ = 0;
  // Of the family as it stands: its outline, the scales' log density under that, and the largest scale.
  double centre_, left_, right_, log_outline_, top_;
};

}  // namespace grasp
