// A set of scales with its pair of shapes and its parent scale: a group's λ under δ, or all δ under τ.
#pragma once

#include "regression.hpp"

namespace grasp {

// A copy to move, which goes back into the hierarchy only by `keep`.
// A member's loudness is offset + parent + x.
class Family {
 public:
  int size;
  Law law;
  const Hyperprior* priors;
  double log_shapes[2], parent;
  std::vector<double> x, offset;
  double parent_width;  // of the parent's prior, or 0 if the parent is held
  bool under_group;     // whether the parent is a δ, which has `group_prior`
  ScalePrior group_prior;

  // The λ of group g. Their parent is its δ, or τ where there is no group level.
  void read_parts(Hierarchy& h, int g, const Regression& regression) {
    read(h, h.local, g, h.size_of(g), h.parts_of(g));
    if (h.group.exists()) {
      parent_ = h.group.x + g, parent = *parent_, under_group = true;
      group_prior = h.group.prior_of(0);
      parent_width = max(group_prior.outline.left, group_prior.outline.right)[0];
    }
    for (int i = 0; i < size; ++i) offset[i] = regression.offset(h.first + members_[i]) + h.above(g) - parent;
  }

  // The δ of all groups. A group is as loud as its loudest part.
  void read_groups(Hierarchy& h, const Regression& regression) {
    read(h, h.group, 0, h.group.size, nullptr);
    std::fill(offset.begin(), offset.end(), kSilent);
    for (int part = 0; part < h.local.size; ++part) {
      double& loudest = offset[h.owner[part]];
      loudest = std::max(loudest, regression.offset(h.first + part) + h.local.x[part]);
    }
  }

  void keep() const {
    *parent_ = parent;
    for (int which : {0, 1}) level_->log_shape(which, set_) = log_shapes[which];
    for (int i = 0; i < size; ++i) level_->x[members_ ? members_[i] : i] = x[i];
  }

  double loudness(int i) const { return offset[i] + parent + x[i]; }

  GRASP_INLINE Lanes parent_log_prior(Lanes value) const {
    return under_group ? group_prior.log_kernel(value) : tau_prior_->log_density(value / 2);
  }

  // Draw all that is a group's own from the prior.
  void redraw(Random& random) {
    for (int which : {0, 1}) {
      if (priors[which].free) log_shapes[which] = priors[which].draw(random)[0];
    }
    parent = group_prior.law.draw(random, group_prior.a, group_prior.b)[0];
    Lanes a = exp(all(log_shapes[0])), b = exp(all(log_shapes[1]));
    for (int i = 0; i < size; i += kLanes) store(x.data(), i, size, law.draw(random, a, b));
  }

 private:
  static constexpr double kTauWidth = 1.5;
  static constexpr double kSilent = -1e4;  // the offset of a group without parts

  void read(Hierarchy& h, Level& level, int set, int count, const int* members) {
    level_ = &level, set_ = set, members_ = members;
    size = count, law = level.law, priors = level.priors;
    x.resize(size), offset.resize(size);
    for (int which : {0, 1}) log_shapes[which] = level.log_shape(which, set);
    for (int i = 0; i < size; ++i) x[i] = level.x[members ? members[i] : i];
    parent_ = h.tau, parent = *parent_, under_group = false, tau_prior_ = &h.tau_prior;
    parent_width = h.tau_prior.free ? kTauWidth : 0;
  }

  Level* level_;
  int set_;
  const int* members_;
  double* parent_;
  const Hyperprior* tau_prior_;
};

}  // namespace grasp
