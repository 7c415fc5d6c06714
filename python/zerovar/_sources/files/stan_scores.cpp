// A main program for a Stan model, which gives unconstrained draws with their log densities and scores, or their values.
// CmdStan's own log_prob method gives neither the draws that its results belong to, nor the density's constants.
//
//   PROGRAM DATA SEED                       prints three lists of names, with an empty line after each: the parameters,
//                                           the unconstrained coordinates, and all of the output's columns
//   PROGRAM DATA SEED IN OUT constrained    reads rows of doubles, and writes for each: lp__, the log density with its
//                                           constants, the unconstrained draw, and the score
//   PROGRAM DATA SEED IN OUT unconstrained  the same, from unconstrained rows
//   PROGRAM DATA SEED IN OUT values RNG     writes the output's columns for unconstrained rows, with this second seed
//
// A row that the model rejects gets NaN, and the exit status is then 2. DATA is JSON, or R's dump format.

#include <stan/io/dump.hpp>
#include <stan/io/json/json_data.hpp>
#include <stan/model/log_prob_grad.hpp>
#include <stan/model/model_base.hpp>
#include <stan/services/util/create_rng.hpp>

#include <fstream>
#include <iostream>
#include <limits>
#include <memory>

stan::model::model_base& new_model(stan::io::var_context& data, unsigned int seed, std::ostream* messages);

namespace scoring {

constexpr double missing = std::numeric_limits<double>::quiet_NaN();

// Calls `fill` with each row of a file and a row of NaN, and writes the latter. Returns the exit status.
template <typename Fill>
static int map_rows(const char* from, const char* to, std::size_t width, std::size_t result_width, Fill fill) {
  std::ifstream in(from, std::ios::binary);
  std::ofstream out(to, std::ios::binary);
  Eigen::VectorXd row(width), result;
  bool has_failed = false;
  while (in.read(reinterpret_cast<char*>(row.data()), width * sizeof(double))) {
    result = Eigen::VectorXd::Constant(result_width, missing);
    try {
      fill(row, result);
    } catch (const std::exception& error) {
      if (!has_failed) std::cerr << error.what() << '\n';
      has_failed = true;
    }
    out.write(reinterpret_cast<const char*>(result.data()), result.size() * sizeof(double));
    out.flush();  // so that the file shows which row aborted the program
  }
  out.close();
  return !out ? 1 : has_failed ? 2 : 0;
}

}  // namespace scoring

int main(int count, const char* arguments[]) {
  try {
    std::ifstream file(arguments[1]);
    std::unique_ptr<stan::io::var_context> data;
    if ((file >> std::ws).peek() == '{') {
      data = std::make_unique<stan::json::json_data>(file);
    } else {
      data = std::make_unique<stan::io::dump>(file);
    }
    const auto& model = new_model(*data, std::stoul(arguments[2]), nullptr);
    std::vector<std::string> names, free_names, columns;
    model.constrained_param_names(names, false, false);
    model.unconstrained_param_names(free_names, false, false);
    model.constrained_param_names(columns, true, true);
    if (count < 6) {
      for (const auto& list : {names, free_names, columns}) {
        for (const auto& name : list) std::cout << name << '\n';
        std::cout << '\n';
      }
      return 0;
    }
    const std::string mode = arguments[5];
    const std::size_t d = free_names.size();
    if (mode == "values") {
      auto rng = stan::services::util::create_rng(std::stoul(arguments[6]), 1);
      // As in a run, a rejection keeps the columns that came before it.
      return scoring::map_rows(arguments[3], arguments[4], d, columns.size(), [&](auto& row, auto& result) {
        model.write_array(rng, row, result, true, true, nullptr);
      });
    }
    const bool is_constrained = mode == "constrained";
    const std::size_t width = is_constrained ? names.size() : d;
    return scoring::map_rows(arguments[3], arguments[4], width, 2 + 2 * d, [&](auto& row, auto& result) {
      Eigen::VectorXd draw = row, score;
      if (is_constrained) model.unconstrain_array(row, draw, nullptr);
      const double lp = stan::model::log_prob_grad<true, true>(model, draw, score, nullptr);
      const double whole = model.log_prob_jacobian(draw, nullptr);
      result << lp, whole, draw, score;
    });
  } catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 1;
  }
}
