// Some scales with their pair of shapes and their parent scale: a cell's λ under δ, or the δ under τ.
#pragma once

#include "regression.hpp"

namespace grasp {

// A copy to move, which goes back into the hierarchy only by `keep`.
//
// A member's log SNR is offset + parent + x, and the offsets depend only on what the set's moves hold. Scales
// that are held go into the offsets, which leaves x at 0 under no law.
class ScaleSet {
 public:
  int size;
  Law law;
  const Hyperprior* priors;
  double log_shapes[2], parent;
  std::vector<double> x, offset;
  bool parent_moves;
  bool under_group;  // whether the parent is a δ or a λ, which has `group_prior`
  ScalePrior group_prior;

  // The parts of group g under its δ, or all parts under τ. Their λ are held unless g is a cell.
  void read_parts(Hierarchy& h, int g, const Regression& regression) {
    const Grouping& groups = *h.groups;
    read(h, h.local, g, groups.size_of(g), groups.parts_of(g), h.local.learned && groups.is_cell(g));
    if (g < groups.count) {
      parent_ = h.group.x + g, parent = *parent_, parent_moves = h.group.learned, under_group = true;
      group_prior = h.group.prior_of(g);
    }
    for (int i = 0; i < size; ++i) {
      const int part = members_[i];
      offset[i] = regression.offset(h.first + part) + (under_group ? *h.tau : 0) + h.other_groups(part, g);
      if (law.kind == Law::kNone) offset[i] += h.local.x[part];
    }
  }

  // One part, whose λ stands for the parent.
  void read_part(Hierarchy& h, int part, const Regression& regression) {
    only_member_ = part;
    read(h, h.local, 0, 1, &only_member_, false);
    parent_ = h.local.x + part, parent = *parent_, parent_moves = under_group = true;
    group_prior = h.local.prior_of(h.groups->cell_of(part));
    offset[0] = regression.offset(h.first + part) + h.above(part);
  }

  // The δ of all groups under τ. A group's log SNR is that of its largest part.
  //
  // A part in k groups feels a common shift of the δ k times, so the parent is log τ² over the mean k.
  void read_groups(Hierarchy& h, const Regression& regression) {
    read(h, h.group, 0, h.group.size, nullptr, true);
    parent /= parent_factor_ = h.groups->mean_memberships;
    for (int g = 0; g < size; ++g) {
      auto rest = [&](int part) { return regression.offset(h.first + part) + h.local.x[part]; };
      offset[g] = largest(*h.groups, g, rest) / parent_factor_;
    }
  }

  // One δ with shapes of its own. It shares τ with the other groups, so τ is held.
  void read_group(Hierarchy& h, int g, const Regression& regression) {
    only_member_ = g;
    read(h, h.group, g, 1, &only_member_, true);
    parent_moves = false;
    offset[0] = largest(*h.groups, g, [&](int part) {
      return regression.offset(h.first + part) + h.local.x[part] + h.other_groups(part, g);
    });
  }

  void keep() const {
    if (parent_moves) *parent_ = parent * parent_factor_;
    if (law.kind == Law::kNone) return;
    for (int which : {0, 1}) level_->log_shape(which, set_) = log_shapes[which];
    for (int i = 0; i < size; ++i) level_->x[member(i)] = x[i];
  }

  int member(int i) const { return members_ ? members_[i] : i; }
  double log_snr(int i) const { return offset[i] + parent + x[i]; }
  int largest_scale() const { return int(std::max_element(x.begin(), x.end()) - x.begin()); }
  bool can_move() const { return parent_moves || law.kind != Law::kNone; }

  // The log of the members' total SNR, less the parent.
  double log_snr_less_parent() const {
    double top = -kInfinity;
    for (int i = 0; i < size; ++i) top = std::max(top, offset[i] + x[i]);
    Lanes total{};
    for (int i = 0; i < size; i += kLanes) {
      Lanes each = decay(load(offset.data(), i, size) + load(x.data(), i, size) - top);
      total += where(Lanes{0, 1, 2, 3} < double(size - i), each);
    }
    return top + std::log(sum(total));
  }

  GRASP_INLINE Lanes parent_log_prior(Lanes value) const {
    if (!parent_moves) return Lanes{};
    return under_group ? group_prior.log_kernel(value)
                       : tau_prior_->log_density(value * (parent_factor_ / 2));
  }

  // Of other values of the shapes, the parent and the scales.
  GRASP_INLINE Lanes log_prior(Lanes log_a, Lanes a, Lanes log_b, Lanes b, Lanes value,
                               const Lanes* scales) const {
    Lanes total = parent_log_prior(value) - double(size) * law.log_normaliser(a, b);
    total += log_density(priors, log_a, a, log_b, b);
    total += law.statistics(size, [&](int i) { return scales[i]; }).log_kernel(a, b);
    // At larger shapes the law's terms cancel to noise, so the moves neither enter nor leave there.
    return (law.kind == Law::kBetaPrime ? min(a, b) : max(a, b)) < 1e11 ? total : all(kNaN);
  }

  bool can_redraw() const {
    return under_group && can_move() && law.can_draw() && group_prior.law.can_draw();
  }

  // From its prior, unless that has no sampler here.
  Lanes draw_log_shape(Random& random, int which) const {
    return priors[which].is_half_cauchy() ? priors[which].draw(random) : all(log_shapes[which]);
  }

  // Draw all that is a group's own from the prior.
  void redraw(Random& random) {
    for (int which : {0, 1}) log_shapes[which] = draw_log_shape(random, which)[0];
    if (parent_moves) parent = group_prior.law.draw(random, group_prior.a, group_prior.b)[0];
    Lanes a = exp(all(log_shapes[0])), b = exp(all(log_shapes[1]));
    for (int i = 0; i < size; i += kLanes) store(x.data(), i, size, law.draw(random, a, b));
  }

 private:
  static inline const Hyperprior kHeldShapes[2];

  template <class Value>
  static double largest(const Grouping& groups, int g, Value value) {
    double found = -kInfinity;
    for (int i = 0; i < groups.size_of(g); ++i) found = std::max(found, value(groups.parts_of(g)[i]));
    return found;
  }

  void read(Hierarchy& h, Level& level, int set, int count, const int* members, bool scales_move) {
    level_ = &level, set_ = set, members_ = members, size = count;
    law = scales_move ? level.law : Law{}, priors = scales_move ? level.priors : kHeldShapes;
    x.resize(size), offset.resize(size);
    for (int which : {0, 1}) log_shapes[which] = scales_move ? level.log_shape(which, set) : 0;
    for (int i = 0; i < size; ++i) x[i] = scales_move ? level.x[member(i)] : 0;
    parent_ = h.tau, parent = *parent_, parent_factor_ = 1, tau_prior_ = &h.tau_prior;
    parent_moves = h.tau_prior.learned, under_group = false;
  }

  Level* level_;
  int set_, only_member_;
  const int* members_;
  double *parent_, parent_factor_;
  const Hyperprior* tau_prior_;
};

}  // namespace grasp
