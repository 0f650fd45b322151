// The likelihood of the scales of a wide system, with every coefficient integrated out.
//
// The target's covariance is σ² M, where M = I + Σ v x x' over the normalised columns x. Its log likelihood
// is −½ log|M| − ½ misfit, where misfit = target' M⁻¹ target / σ². With σ integrated out too, the last term
// is −½ dof · log misfit. A column's v is its SNR. Under a slab of weight w the parts of one column, with a
// total SNR of s, have v = s/(1 + w²s) and bring the factor (1 + w²s)^−½.
#pragma once

#include "columns.hpp"
#include "elimination.hpp"
#include "products.hpp"

namespace grasp {

// Offer some columns new variances, ask for the ratio, and then accept or withdraw.
class Marginal {
 public:
  // Taking a variance v away loses the digits of v², so no offer may lower one that is above this.
  static constexpr double kLargestLowered = 1e5;

  // It starts with every variance at 0.
  Marginal(const Regression& regression, double dof)
      : regression_(regression),
        dof_(dof),
        rows_(regression.rows()),
        most_in_update_(rows_ / 3),
        stride_(whole_tiles(rows_ + 1)),
        snr_(regression.size),
        row_snr_(regression.size),
        change_of_(regression.size, -1),
        outer_(size_t(stride_) * stride_),
        trial_(outer_.size()),
        inverse_(outer_.size()),
        columns_(size_t(std::max(most_in_update_, kChunk)) * stride_),
        weighted_(columns_.size()),
        variances_(rows_),
        workspace_(Tableau::storage(2 * rows_)),
        misfit_(regression.square()) {
    for (int i = 0; i < rows_; ++i) outer_[size_t(i + 1) * stride_] = regression.target(i);
  }

  double snr(int j) const { return snr_[j]; }
  // By how much the offers raise the sum of all SNR.
  double gain() const { return gain_; }

  // For `count` columns: `column(i)` gives the index of each, and `log_snr(i)` its new value.
  template <class Index, class LogSnr>
  void offer(int count, Index column, LogSnr log_snr) {
    for (int i = 0; i < count; i += kLanes) {
      const Lanes logs = gather(i, count, log_snr), values = exp(logs);
      valid_ &= !any(~(logs < double(kLargestIntegrated)));
      for (int lane = 0; lane < kLanes && i + lane < count; ++lane) {
        offer(column(i + lane), values[lane] > kNegligible ? values[lane] : 0);
      }
    }
  }

  // The log likelihood under the offers less that without them. It is NaN if one is too large to integrate.
  double log_ratio() {
    if (!valid_) return kNaN;
    double slab = 0;
    for (Change& change : changes_) {
      const double weight = regression_.slab_precision(change.column), s = row_snr_[change.row];
      const double before = 1 + weight * s, after = 1 + weight * (s + change.snr);
      change.variance = change.snr / (before * after);
      if (weight > 0) slab += std::log(after / before);
    }
    by_update_ = int(changes_.size()) <= most_in_update_;
    by_update_ ? try_update() : try_afresh();
    const double fit = dof_ > 0 ? dof_ * std::log(new_misfit_ / misfit_) : new_misfit_ - misfit_;
    return -(new_log_determinant_ - log_determinant_ + fit + slab) / 2;
  }

  // After `log_ratio`.
  void accept() {
    for (auto [j, snr] : offers_) snr_[j] = snr;
    for (const Change& change : changes_) row_snr_[change.row] += change.snr;
    log_determinant_ = new_log_determinant_, misfit_ = new_misfit_;
    if (!by_update_) {
      outer_.swap(trial_), updates_left_ = 0;
    } else if (!changes_.empty()) {
      update_inverse(), add_changes(outer_), --updates_left_;
    }
    withdraw();
  }

  void withdraw() {
    for (const Change& change : changes_) change_of_[change.row] = -1;
    offers_.clear(), changes_.clear(), gain_ = 0, valid_ = true;
  }

 private:
  // Rounding errors add up over the updates.
  static constexpr int kUpdatesPerInverse = 200, kChunk = 32;

  // Of the parts that share a row of the slab, or else of one column.
  struct Change {
    int column, row;
    double snr, variance;
  };

  GRASP_INLINE void offer(int j, double snr) {
    if (snr == snr_[j]) return;
    const int row = regression_.slab_row(j);
    if (change_of_[row] < 0) change_of_[row] = int(changes_.size()), changes_.push_back({j, row, 0, 0});
    changes_[change_of_[row]].snr += snr - snr_[j], gain_ += snr - snr_[j];
    offers_.emplace_back(j, snr);
  }

  // As in a tableau, entry 0 of a row is the target's, and the data's rows follow.
  double* row(std::vector<double>& matrix, int i) const { return matrix.data() + size_t(i) * stride_; }

  void read_columns(int first, int count) {
    for (int k = 0; k < count; ++k) regression_.normalised(changes_[first + k].column, row(columns_, k) + 1);
  }

  // Add the changes to the lower triangle of M − I.
  void add_changes(std::vector<double>& outer) {
    for (int first = 0; first < int(changes_.size()); first += kChunk) {
      const int count = std::min(kChunk, int(changes_.size()) - first);
      read_columns(first, count);
      for (int k = 0; k < count; ++k) {
        const double variance = changes_[first + k].variance, *from = row(columns_, k);
        for (int c = 0; c < stride_; c += kLanes) store(row(weighted_, k) + c, variance * load(from + c));
      }
      add_product<true>(outer.data(), rows_ + 1, {weighted_.data(), 1, stride_}, columns_.data(), count,
                        stride_);
    }
  }

  // Eliminate a tableau's last columns, which have `variances_`. Gives the log determinant's growth.
  double eliminate(Tableau& tableau, int count) const {
    tableau.eliminate(count, variances_.data());
    const int first = tableau.size + 1;
    Lanes total{};
    for (int k = 0; k < count; k += kLanes) {
      auto pivot = [&](int i) { return 1 + variances_[i] * tableau.row(first + i)[first + i]; };
      total += where(Lanes{0, 1, 2, 3} < double(count - k), log(gather(k, count, pivot)));
    }
    return sum(total);
  }

  // Eliminating the rows of M − I at unit variances factorises M.
  void try_afresh() {
    trial_ = outer_, add_changes(trial_);
    Tableau tableau(workspace_.data(), rows_);
    for (int i = 0; i <= rows_; ++i) std::copy_n(row(trial_, i), i + 1, tableau.cleared_row(i));
    std::fill(variances_.begin(), variances_.end(), 1);
    new_log_determinant_ = eliminate(tableau, rows_), new_misfit_ = -tableau.row(0)[0];
  }

  // By Woodbury's identity, from the tableau of the changed columns. `weighted_` gets x' M⁻¹ [target, I].
  void try_update() {
    if (!updates_left_) invert();
    const int count = int(changes_.size());
    read_columns(0, count);
    std::fill_n(weighted_.begin(), size_t(count) * stride_, 0);
    add_product<false>(weighted_.data(), count, {columns_.data() + 1, stride_, 1}, row(inverse_, 1), rows_,
                       stride_);
    Tableau tableau(workspace_.data(), count);
    tableau.cleared_row(0)[0] = misfit_;
    write_changes(tableau, 0);
    new_log_determinant_ = log_determinant_ + eliminate(tableau, count), new_misfit_ = tableau.row(0)[0];
  }

  // The changed columns as a tableau's last, after the target and the first `kept` columns of I.
  void write_changes(Tableau& tableau, int kept) {
    for (int k = 0; k < int(changes_.size()); ++k) {
      double* to = tableau.cleared_row(kept + 1 + k);
      std::copy_n(row(weighted_, k), kept + 1, to);
      for (int c = 0; c <= k; ++c) to[kept + 1 + c] = dot(row(weighted_, k), row(columns_, c), stride_);
      variances_[k] = changes_[k].variance;
    }
  }

  void update_inverse() {
    Tableau tableau(workspace_.data(), rows_ + int(changes_.size()));
    for (int i = 0; i <= rows_; ++i) std::copy_n(row(inverse_, i), i + 1, tableau.cleared_row(i));
    write_changes(tableau, rows_);
    tableau.eliminate(int(changes_.size()), variances_.data());
    read_inverse(tableau, 1);
  }

  // Bordered by [target, I], the elimination of M leaves −[target, I]' M⁻¹ [target, I].
  void invert() {
    std::fill(workspace_.begin(), workspace_.end(), 0);
    Tableau tableau(workspace_.data(), 2 * rows_);
    for (int i = 1; i <= rows_; ++i) {
      double* to = tableau.row(rows_ + i);
      to[0] = row(outer_, i)[0], to[i] = 1;
      std::copy_n(row(outer_, i) + 1, i, to + rows_ + 1);
    }
    std::fill(variances_.begin(), variances_.end(), 1);
    log_determinant_ = eliminate(tableau, rows_), misfit_ = -tableau.row(0)[0];
    read_inverse(tableau, -1), updates_left_ = kUpdatesPerInverse;
  }

  void read_inverse(const Tableau& tableau, double sign) {
    for (int i = 1; i <= rows_; ++i) {
      for (int c = 0; c <= i; ++c) row(inverse_, i)[c] = row(inverse_, c)[i] = sign * tableau.row(i)[c];
    }
  }

  const Regression& regression_;
  const double dof_;
  const int rows_, most_in_update_, stride_;
  std::vector<double> snr_, row_snr_;
  std::vector<int> change_of_;  // each slab row's place among the changes, or −1
  std::vector<std::pair<int, double>> offers_;
  std::vector<Change> changes_;
  // M − I beside the target, the same under the offers, and [target, I]' M⁻¹ [target, I].
  std::vector<double> outer_, trial_, inverse_;
  std::vector<double> columns_, weighted_, variances_, workspace_;
  double misfit_, log_determinant_ = 0, new_misfit_ = 0, new_log_determinant_ = 0, gain_ = 0;
  int updates_left_ = 0;  // before the inverse must be found afresh
  bool valid_ = true, by_update_ = false;
};

}  // namespace grasp
