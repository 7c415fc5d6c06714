// A main program for a Stan model, which gives the unconstrained draws with their log densities and scores.
// CmdStan's own log_prob method gives the last two, but not the draws that they belong to.
//
//   PROGRAM DATA SEED           prints the constrained parameters' names, an empty line, and the unconstrained ones'
//   PROGRAM DATA SEED IN OUT    reads rows of doubles, and writes for each: log density, draw, score
//
// A row that the model rejects gets NaN, and the exit status is then 2. DATA is JSON, or R's dump format.

#include <stan/io/dump.hpp>
#include <stan/io/json/json_data.hpp>
#include <stan/model/log_prob_grad.hpp>
#include <stan/model/model_base.hpp>

#include <fstream>
#include <iostream>
#include <limits>
#include <memory>

stan::model::model_base& new_model(stan::io::var_context& data, unsigned int seed, std::ostream* messages);

static void write(std::ofstream& out, const double* numbers, std::size_t count) {
  out.write(reinterpret_cast<const char*>(numbers), count * sizeof(double));
}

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
    std::vector<std::string> names, free_names;
    model.constrained_param_names(names, false, false);
    model.unconstrained_param_names(free_names, false, false);
    if (count < 5) {
      for (const auto& name : names) std::cout << name << '\n';
      for (const auto& name : free_names) std::cout << '\n' << name;
      return 0;
    }
    std::ifstream in(arguments[3], std::ios::binary);
    std::ofstream out(arguments[4], std::ios::binary);
    Eigen::VectorXd values(names.size()), draw, score;
    bool has_failed = false;
    while (in.read(reinterpret_cast<char*>(values.data()), values.size() * sizeof(double))) {
      double log_density = std::numeric_limits<double>::quiet_NaN();
      try {
        model.unconstrain_array(values, draw, nullptr);
        log_density = stan::model::log_prob_grad<true, true>(model, draw, score, nullptr);
      } catch (const std::exception& error) {
        if (!has_failed) std::cerr << error.what() << '\n';
        has_failed = true;
        draw = score = Eigen::VectorXd::Constant(free_names.size(), log_density);
      }
      write(out, &log_density, 1);
      write(out, draw.data(), draw.size());
      write(out, score.data(), score.size());
    }
    out.close();
    return !out ? 1 : has_failed ? 2 : 0;
  } catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 1;
  }
}
