// The likelihood of a set of scales with its coefficients partly centred, which serves sets of any size.
//
// With s a column's signal-to-noise ratio, holding w = z √(1 + s) holds β where the data pin it down, and z
// where they do not. A priori w ~ N(0, 1 + s), which is a likelihood for the scales that factorises. Moves
// that are reversible under it make a proposal, and the likelihood of the β that it implies accepts or
// rejects it.
#pragma once

#include "scale_set.hpp"

namespace grasp {

// At this log SNR the noise is 1e-12 of the signal, near the end of float64.
constexpr int kLargestLogSnr = 55;

class Centred {
 public:
  // For a set whose members are parts.
  void hold_parts(const ScaleSet& set, const Hierarchy& h, const Regression& regression) {
    resize(set.size, set.size);
    std::iota(ends_.begin(), ends_.end(), 1);
    for (int i = 0; i < set.size; ++i) columns_[i] = h.first + set.member(i), relative_[i] = 0;
    hold(set, regression);
  }

  // For a set whose members are groups.
  void hold_groups(const ScaleSet& set, const Hierarchy& h, const Regression& regression) {
    const Grouping& groups = *h.groups;
    const bool whole = set.size == groups.count;
    if (whole && groups.layers > 1) return hold_overlapping_groups(set, h, regression);
    resize(set.size, whole ? groups.parts : groups.size_of(set.member(0)));
    for (int member = 0, i = 0; member < set.size; ends_[member++] = i) {
      const int g = set.member(member);
      for (int k = 0; k < groups.size_of(g); ++k, ++i) {
        const int part = groups.parts_of(g)[k], j = columns_[i] = h.first + part;
        relative_[i] = regression.offset(j) + h.local.x[part] + h.other_groups(part, g) - set.offset[member];
      }
    }
    hold(set, regression);
  }

  // The log density of w, up to a constant, given the members' log SNR. It is NaN above the largest.
  GRASP_INLINE Lanes operator()(const Lanes* log_snr, Lanes parent) const {
    LogProduct<kLargestLogSnr> widths;
    Lanes squares{};
    Mask valid = ~Mask{};
    auto add = [&](int i, Lanes snr) { widths.add(snr), squares += w_[i] * w_[i] / (1 + snr); };
    for (int i = 0; overlapping_ && i < overlapping_->parts; ++i) {
      Lanes own = overlapping_log_snr(i, parent, [&](int g) { return log_snr[g]; });
      valid &= own < double(kLargestLogSnr);
      add(i, exp_in_range(max(own, -708)));
    }
    for (int member = 0, i = 0; member < int(ends_.size()); ++member) {
      Lanes snr = exp_in_range(max(log_snr[member], -708));
      valid &= log_snr[member] < double(kLargestLogSnr);
      for (; i < ends_[member]; ++i) add(i, share_[i] * snr);
    }
    return valid ? -0.5 * (widths.total() + squares) : all(kNaN);
  }

  // The same for the set as it stands.
  double at(const ScaleSet& set) {
    find_log_snr(set);
    const int size = int(columns_.size());
    double total = 0;
    for (int i = 0; i < size; i += kLanes) {
      Lanes log_snr = load(log_snr_.data(), i, size), width = 1 + exp(log_snr), w = load(w_.data(), i, size);
      Lanes each = log_snr < double(kLargestLogSnr) ? log(width) + w * w / width : all(kNaN);
      total -= sum(where(Lanes{0, 1, 2, 3} < double(size - i), each)) / 2;
    }
    return total;
  }

  // Keep the moved set, and the coefficients that it implies, with probability min(1, likelihood ratio).
  void accept_or_reject(Random& random, const ScaleSet& set, Regression& regression) {
    find_log_snr(set);
    const int size = int(columns_.size());
    for (int i = 0; i < size; i += kLanes) {
      Lanes sd = exp(load(log_snr_.data(), i, size) / 2), z = load(w_.data(), i, size) / sqrt(1 + sd * sd);
      store(z_.data(), i, size, z), store(effects_.data(), i, size, sd * z);
    }
    const double threshold = random.log_uniform()[0];
    if (regression.set_if_accepted(size, columns_.data(), effects_.data(), z_.data(), threshold)) set.keep();
  }

 private:
  void resize(int members, int size) {
    ends_.resize(members), columns_.resize(size), overlapping_ = nullptr;
    for (auto* each : {&relative_, &share_, &w_, &log_snr_, &z_, &effects_}) each->resize(size);
  }

  void hold_overlapping_groups(const ScaleSet& set, const Hierarchy& h, const Regression& regression) {
    resize(0, h.local.size);
    overlapping_ = h.groups.get();
    for (int part = 0; part < h.local.size; ++part) {
      columns_[part] = h.first + part, relative_[part] = regression.offset(h.first + part) + h.local.x[part];
      overlapping_->each_group_of(part, [&](int g) { relative_[part] -= set.offset[g]; });
    }
    hold(set, regression);
  }

  // Each of a part's groups brings its δ, and τ counts once.
  template <class Number, class OfGroup>
  GRASP_INLINE Number overlapping_log_snr(int part, Number parent, OfGroup of_group) const {
    Number total = relative_[part] + overlapping_->mean_memberships * parent;
    overlapping_->each_group_of(part, [&](int g) { total += of_group(g) - parent; });
    return total;
  }

  void find_log_snr(const ScaleSet& set) {
    for (int i = 0; overlapping_ && i < overlapping_->parts; ++i) {
      log_snr_[i] = overlapping_log_snr(i, set.parent, [&](int g) { return set.log_snr(g); });
    }
    for (int member = 0, i = 0; member < int(ends_.size()); ++member) {
      for (; i < ends_[member]; ++i) log_snr_[i] = set.log_snr(member) + relative_[i];
    }
  }

  void hold(const ScaleSet& set, const Regression& regression) {
    find_log_snr(set);
    const int size = int(columns_.size());
    for (int i = 0; i < size; i += kLanes) {
      Lanes z = gather(i, size, [&](int k) { return regression.z[columns_[k]]; });
      store(w_.data(), i, size, z * sqrt(1 + exp(load(log_snr_.data(), i, size))));
      store(share_.data(), i, size, exp(load(relative_.data(), i, size)));
    }
  }

  std::vector<int> columns_;
  std::vector<int> ends_;                  // where each member's columns end, unless they overlap
  const Grouping* overlapping_ = nullptr;  // the members' columns if they do
  std::vector<double> relative_, share_;   // a column's log SNR less its members', and e to that power
  std::vector<double> w_, log_snr_, z_, effects_;
};

}  // namespace grasp
