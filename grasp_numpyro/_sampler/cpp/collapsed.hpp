// The exact likelihood of a small set of scales, with its coefficients integrated out.
#pragma once

#include "centred.hpp"
#include "columns.hpp"
#include "elimination.hpp"

namespace grasp {

class Collapsed {
 public:
  // `tableau` has the set's columns, and `held` the effect of each too large to integrate, or else NaN.
  void read(const Tableau& tableau, const double* held) {
    tableau_ = &tableau, held_ = held;
    if (tableau.size <= capacity_) return;
    capacity_ = tableau.size;
    workspace_ = scratch<Lanes>(size_t(capacity_ + 1) * (capacity_ + 4) / 2);
    active_ = scratch<int>(capacity_ + 1);
  }

  GRASP_INLINE Lanes operator()(const Lanes* log_snr, Lanes) {
    Lanes *variances = workspace_.get(), *work = variances + tableau_->size + 1, total{};
    Mask valid = ~Mask{};
    int count = 0;
    active_[0] = 0;
    for (int i = 0; i < tableau_->size; ++i) {
      Mask integrated = log_snr[i] < double(kLargestIntegrated);
      if (std::isnan(held_[i])) {
        valid &= integrated;
        variances[count + 1] = exp_in_range(max(log_snr[i], -100));
        active_[count + 1] = i + 1;
        count += any(variances[count + 1] > kNegligible);
      } else {
        valid &= ~integrated & (log_snr[i] < double(kLargestLogSnr));
        total -= log_snr[i] + held_[i] * held_[i] * exp(-log_snr[i]);
      }
    }

    // The elimination of `Tableau` on a packed triangle of lanes, two columns at a time.
    auto row = [&](int i) { return work + i * (i + 1) / 2; };
    for (int i = 1; i <= count; ++i) {
      const double* from = tableau_->row(active_[i]);
      Lanes* to = row(i);
      for (int c = 0; c <= i; ++c) to[c] = all(from[active_[c]]);
    }
    LogProduct<kLargestIntegrated> widths;
    auto pivot = [&](int k) {
      Lanes excess = variances[k] * row(k)[k], weight = variances[k] / (1 + excess);
      widths.add(excess);
      total += weight * row(k)[0] * row(k)[0];
      return weight;
    };
    int k = count;
    for (; k > 1; k -= 2) {
      Lanes *first = row(k), *second = row(k - 1), first_weight = pivot(k),
            factor = first_weight * first[k - 1];
      for (int c = 0; c < k; ++c) second[c] -= factor * first[c];
      Lanes second_weight = pivot(k - 1);
      for (int i = k - 2; i > 0; --i) {
        Lanes *own = row(i), of_first = first_weight * first[i], of_second = second_weight * second[i];
        for (int c = 0; c <= i; ++c) own[c] = own[c] - of_first * first[c] - of_second * second[c];
      }
    }
    if (k) pivot(1);
    return valid ? 0.5 * (total - widths.total()) : all(kNaN);
  }

 private:
  const Tableau* tableau_;
  const double* held_;
  int capacity_ = 0;
  std::unique_ptr<Lanes[]> workspace_;
  std::unique_ptr<int[]> active_;
};

}  // namespace grasp
