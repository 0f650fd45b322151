// A hierarchy of scales: its priors and groups, and the values of one copy of it.
//
// A part is a coefficient, or under latent overlap its share in one group. Its prior variance is τ² λ² times
// the δ² of each group that holds it.
#pragma once

#include <numeric>

#include "hyperpriors.hpp"
#include "laws.hpp"

namespace grasp {

// The local or the group scales.
struct Level {
  std::shared_ptr<const LawExpressions> expressions;
  Law law;
  bool learned = false;       // whether the scales are, and not only their shapes
  bool common_shapes = true;  // whether every set has the same shapes
  int size, sets;
  Hyperprior priors[2];
  double* x = nullptr;           // log variances
  double* log_shapes = nullptr;  // log a for each set, then log b

  explicit Level(const Arguments& settings) : size(settings.count("size")), sets(settings.count("sets")) {
    settings.require(sets > 0, "sets", "must be at least 1");
    const Arguments of_law = settings.section("law");
    if (of_law.empty()) return;
    if (of_law.has("beta_prime")) {
      law = {Law::kBetaPrime};
    } else if (of_law.has("gamma")) {
      law = {Law::kGamma};
    } else if (of_law.has("inverse_gamma")) {
      law = {Law::kInverseGamma, of_law.number("log_scale")};
    } else {
      expressions = std::make_shared<LawExpressions>(of_law);
      law = {Law::kExpressions, 0, expressions.get()};
    }
    learned = settings.flag("learned"), common_shapes = settings.flag("common_shapes");
    priors[0] = Hyperprior(settings.section("a")), priors[1] = Hyperprior(settings.section("b"));
    settings.require(!common_shapes || sets == 1 || !learns_shapes(), "common_shapes", "needs a single set");
  }

  bool exists() const { return law.kind != Law::kNone; }
  bool learns_shapes() const { return priors[0].learned || priors[1].learned; }
  double& log_shape(int which, int set) const { return log_shapes[which * sets + (sets > 1 ? set : 0)]; }
  ScalePrior prior_of(int set) const { return {law, log_shape(0, set), log_shape(1, set)}; }
};

// Which parts each group holds. The number `count` stands for one more group, of all parts and with no δ.
//
// The groups of a layer share no part. The first `partition` groups are layer 0 and hold every part once.
// They are the cells: each has its own λ and may have its own shapes. Without them, all parts are one cell.
class Grouping {
 public:
  const int parts, count, layers, partition;
  double mean_memberships = 1;  // of a part

  Grouping(const Arguments& settings, const Arguments& inputs, int parts, int count)
      : parts(parts),
        count(count),
        layers(settings.count("layer_count")),
        partition(settings.count("partition", count)),
        layers_(inputs.indexes("layers", count, size_t(layers) * parts).data),
        layer_of_(count, -1),
        starts_(count + 2) {
    settings.require(parts > 0, "local.size", "must be at least 1");
    inputs.require(size_t(layers + 1) * parts < size_t(INT_MAX), "layers", "is too large");
    for (int layer = 0; layer < layers; ++layer) {
      for (int part = 0; part < parts; ++part) {
        const int g = group_in(layer, part);
        inputs.require((g < partition) == (partition && !layer), "layers",
                       "does not start with the partition");
        if (g == count) continue;
        inputs.require(layer_of_[g] < 0 || layer_of_[g] == layer, "layers", "has a group in two layers");
        layer_of_[g] = layer, ++starts_[g];
      }
    }
    for (int layer : layer_of_) inputs.require(layer >= 0, "layers", "has an empty group");
    starts_[count] = parts;
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    members_.resize(starts_.back());
    for (int part = parts; part--;) {
      members_[--starts_[count]] = part;
      each_group_of(part, [&](int g) { members_[--starts_[g]] = part; });
    }
    if (layers > 1) mean_memberships = double(starts_[count]) / parts;
  }

  int size_of(int g) const { return starts_[g + 1] - starts_[g]; }
  const int* parts_of(int g) const { return members_.data() + starts_[g]; }
  int layer_of(int g) const { return layer_of_[g]; }
  // Gives `count` where the part has no group in the layer.
  int group_in(int layer, int part) const { return layers_[size_t(layer) * parts + part]; }
  bool overlaps() const { return partition < count; }

  int first_cell() const { return partition ? 0 : count; }
  int cells() const { return std::max(partition, 1); }
  int cell_of(int part) const { return partition ? layers_[part] : count; }
  bool is_cell(int g) const { return g >= first_cell() && g < first_cell() + cells(); }

  template <class Visit>
  GRASP_INLINE void each_group_of(int part, Visit visit) const {
    for (int layer = 0; layer < layers; ++layer) {
      if (const int g = group_in(layer, part); g < count) visit(g);
    }
  }

 private:
  const int32_t* layers_;
  std::vector<int> layer_of_, starts_, members_;
};

struct Hierarchy {
  Hyperprior tau_prior;
  Level group, local;
  std::shared_ptr<const Grouping> groups;  // the copies in a plate share it
  double* tau = nullptr;                   // log τ²
  int first = 0;                           // the position of its first part among all coefficients

  Hierarchy(const Arguments& settings, const Arguments& inputs)
      : tau_prior(settings.section("tau")),
        group(settings.section("group")),
        local(settings.section("local")),
        groups(std::make_shared<Grouping>(settings, inputs, local.size, group.exists() ? group.size : 0)) {
    settings.require(group.sets == 1 || group.sets == group.size, "group.sets", "must be 1 or the size");
    const bool by_cell = local.sets == groups->cells();
    settings.require(by_cell || (local.sets == 1 && !local.learns_shapes()), "local.sets",
                     "must match the partition");
  }

  // The sum of log δ² over a part's groups other than g.
  GRASP_INLINE double other_groups(int part, int g) const {
    double total = 0;
    groups->each_group_of(part, [&](int each) { total += each == g ? 0 : group.x[each]; });
    return total;
  }
  // log(τ²δ²), and log(τ²δ²λ²).
  GRASP_INLINE double above(int part) const { return *tau + other_groups(part, -1); }
  GRASP_INLINE double log_variance(int part) const { return above(part) + local.x[part]; }
};

}  // namespace grasp
